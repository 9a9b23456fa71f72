//! Any file is either a config, or refused with a message that names it.

#![no_main]

use twolane::config::Config;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Err(error) = Config::from_bytes("f.toml", bytes) {
        assert!(error.exit_code() == 2 && error.to_string().starts_with("f.toml:"), "{error}");
    }
});
