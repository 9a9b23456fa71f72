//! A part of the data plane that another crate has written, with its settings.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

type Factory<T> = Arc<dyn Fn() -> Box<T> + Send + Sync>;

/// A [`CustomAqm`](crate::CustomAqm) or a [`Stage`](crate::Stage), as a config has it.
///
/// Two are equal if their names and keys are. A change of config keeps the state of one that stays equal.
pub struct Plugin<T: ?Sized> {
    name: &'static str,
    keys: Vec<(&'static str, String)>,
    factory: AssertUnwindSafe<Factory<T>>,
}

impl<T: ?Sized> Plugin<T> {
    /// `keys` are the settings that `make` goes by, each with its value as a config has it.
    pub fn new(
        name: &'static str,
        keys: Vec<(&'static str, String)>,
        make: impl Fn() -> Box<T> + Send + Sync + 'static,
    ) -> Self {
        Self { name, keys, factory: AssertUnwindSafe(Arc::new(make)) }
    }

    /// Its name in a config.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Each of its keys, with its value.
    pub fn keys(&self) -> &[(&'static str, String)] {
        &self.keys
    }

    /// A new one, for one queue or one worker.
    pub fn make(&self) -> Box<T> {
        (self.factory.0)()
    }
}

impl<T: ?Sized> Clone for Plugin<T> {
    fn clone(&self) -> Self {
        let factory = AssertUnwindSafe(Arc::clone(&self.factory.0));
        Self { name: self.name, keys: self.keys.clone(), factory }
    }
}

impl<T: ?Sized> PartialEq for Plugin<T> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.keys == other.keys
    }
}

impl<T: ?Sized> fmt::Debug for Plugin<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plugin").field("name", &self.name).field("keys", &self.keys).finish()
    }
}

/// One that runs, with the settings that it was made from.
pub(crate) struct Instance<T: ?Sized> {
    pub(crate) plugin: Plugin<T>,
    pub(crate) state: Box<T>,
}

impl<T: ?Sized> Instance<T> {
    pub(crate) fn new(plugin: &Plugin<T>) -> Self {
        Self { plugin: plugin.clone(), state: plugin.make() }
    }
}

impl<T: ?Sized> fmt::Debug for Instance<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.plugin.fmt(f)
    }
}
