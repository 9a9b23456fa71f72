//! From the names in an action to the numbers that the packet path goes by.

use crate::base::{ClassId, ConfigError, Nanos, PortId};
use crate::wire::DelayId;

/// The class that has a port's own queue.
pub(crate) const DEFAULT_CLASS: &str = "default";

/// A class's name, by its place among those of all ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ClassName(u16);

/// A meter, by its place in the config.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct MeterId(u16);

impl MeterId {
    #[inline(always)]
    pub(super) fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// All that a compiled action takes for granted of its data plane.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Names {
    pub(super) tables: Vec<String>,
    meters: Vec<String>,
    /// By [`DelayId`].
    delays: Vec<Nanos>,
    /// By [`ClassName`].
    classes: Vec<String>,
    /// By port, and then by [`ClassName`].
    port_classes: Vec<Vec<Option<ClassId>>>,
}

impl Names {
    /// `port_classes` has the names of each port's classes.
    pub(crate) fn new(
        tables: Vec<String>,
        meters: Vec<String>,
        delays: Vec<Nanos>,
        port_classes: &[Vec<&str>],
    ) -> Self {
        let mut classes = port_classes.concat();
        classes.sort_unstable();
        classes.dedup();
        let ids_at = |own: &Vec<&str>| {
            let id = |name| Some(ClassId(own.iter().position(|own| own == name)? as u8));
            classes.iter().map(id).collect()
        };
        Self {
            tables,
            meters,
            delays,
            port_classes: port_classes.iter().map(ids_at).collect(),
            classes: classes.into_iter().map(str::to_owned).collect(),
        }
    }

    pub(super) fn ports(&self) -> usize {
        self.port_classes.len()
    }

    #[inline(always)]
    pub(super) fn has_classes(&self) -> bool {
        !self.classes.is_empty()
    }

    /// `None` if `port` has no class of this name.
    #[inline(always)]
    pub(super) fn class_at(&self, port: PortId, class: ClassName) -> Option<ClassId> {
        *self.port_classes.get(port.index())?.get(usize::from(class.0))?
    }

    /// `None` for the default.
    pub(super) fn class(&self, name: &str) -> Result<Option<ClassName>, ConfigError> {
        if name == DEFAULT_CLASS {
            return Ok(None);
        }
        let message =
            || format!("no port has a class {name:?}; add one, or name one that is there");
        let index = self.classes.iter().position(|class| class == name);
        Ok(Some(ClassName(index.ok_or_else(|| ConfigError::new("class", message()))? as u16)))
    }

    pub(super) fn meter(&self, name: &str) -> Result<MeterId, ConfigError> {
        let message = || format!("there is no meter {name:?}; add one, or name one that is there");
        let index = self.meters.iter().position(|meter| meter == name);
        Ok(MeterId(index.ok_or_else(|| ConfigError::new("meter", message()))? as u16))
    }

    /// `None` for no delay. Each other has a list in every port's delay line, so it must be known beforehand.
    pub(super) fn delay(&self, delay: Nanos) -> Result<Option<DelayId>, ConfigError> {
        if delay == Nanos::ZERO {
            return Ok(None);
        }
        let message = || {
            format!(
                "no rule of the config adds {delay}, so no port has room for it; add such a rule"
            )
        };
        let index = self.delays.binary_search(&delay);
        Ok(DelayId::new(index.map_err(|_| ConfigError::new("delay", message()))?))
    }
}
