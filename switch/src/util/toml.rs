//! Writes values as TOML.

use serde_json::Value;

/// A value as TOML writes it on one line.
pub(crate) fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => {
            let items: Vec<String> = items.iter().map(inline).collect();
            format!("[{}]", items.join(", "))
        }
        Value::Object(entries) if !entries.is_empty() => {
            let entries: Vec<String> =
                entries.iter().map(|(key, value)| format!("{key} = {}", inline(value))).collect();
            format!("{{ {} }}", entries.join(", "))
        }
        // JSON's strings and numbers are also TOML's, once every control character is escaped.
        scalar => {
            let mut text = String::new();
            for character in scalar.to_string().chars() {
                if character.is_control() {
                    text += &format!("\\u{:04x}", u32::from(character));
                } else {
                    text.push(character);
                }
            }
            text
        }
    }
}

/// `text` in double quotes, with whatever must be escaped there.
pub(crate) fn quoted(text: &str) -> String {
    inline(&text.into())
}
