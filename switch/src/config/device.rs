//! What a port's `device` names: a PCI device, a DPDK vdev or a kernel interface.

/// How a kernel interface is reached.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Driver {
    /// AF_XDP where it works, else AF_PACKET.
    #[default]
    Auto,
    AfXdp,
    AfPacket,
}

impl Driver {
    pub(crate) const ALL: &[Self] = &[Self::Auto, Self::AfXdp, Self::AfPacket];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::AfXdp => "af_xdp",
            Self::AfPacket => "af_packet",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Device {
    /// A full address, then any `,key=value` arguments for DPDK.
    Pci(String),
    /// A name that starts with its driver's, then any arguments.
    Vdev(String),
    Interface(String, Driver),
}

impl Device {
    pub(crate) fn parse(spec: &str, driver: Driver) -> Self {
        let (name, arguments) = spec.split_at(spec.find(',').unwrap_or(spec.len()));
        if let Some(address) = pci_address(name) {
            return Self::Pci(address + arguments);
        }
        // A driver of our own choosing shows that `net_1` is an interface.
        let is_vdev = !arguments.is_empty() || (name.starts_with("net_") && driver == Driver::Auto);
        if !is_vdev {
            return Self::Interface(spec.to_owned(), driver);
        }
        match argument(spec, "iface") {
            // DPDK's driver for these would cut long frames short, and forward the host's own.
            Some(interface) if name.starts_with("net_af_packet") => {
                Self::Interface(interface.to_owned(), Driver::AfPacket)
            }
            _ => Self::Vdev(spec.to_owned()),
        }
    }

    pub(crate) fn spec(&self) -> &str {
        match self {
            Self::Pci(spec) | Self::Vdev(spec) | Self::Interface(spec, _) => spec,
        }
    }

    /// The spec without its arguments.
    pub(crate) fn name(&self) -> &str {
        self.spec().split(',').next().unwrap_or_default()
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self {
            Self::Pci(_) => "pci",
            Self::Vdev(_) => "vdev",
            Self::Interface(..) => "interface",
        }
    }

    /// Why no host could have this device, if so.
    pub(crate) fn fault(&self) -> Option<String> {
        let name = self.name();
        let longest = if matches!(self, Self::Interface(..)) { 15 } else { 63 };
        let illegal = |c: char| c.is_whitespace() || c.is_control() || "/:=".contains(c);
        let is_pci = matches!(self, Self::Pci(_));
        (name.is_empty() || name.len() > longest || (!is_pci && name.contains(illegal))).then(|| {
            format!(
                "{name:?} names no device; write an interface like \"eth0\", a PCI address like \
                 \"0000:03:00.0\", or a DPDK vdev like \"net_null0\""
            )
        })
    }
}

/// The value of `key` among a spec's `,key=value` arguments.
pub(crate) fn argument<'a>(spec: &'a str, key: &str) -> Option<&'a str> {
    spec.split(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
}

/// The address as sysfs spells it, from `0000:03:00.0` or from lspci's `03:00.0`.
fn pci_address(text: &str) -> Option<String> {
    let (path, function) = text.split_once('.')?;
    let hex = |part: &str| u32::from_str_radix(part, 16).ok();
    let parts: Vec<u32> = path.split(':').map(hex).collect::<Option<_>>()?;
    let (domain, bus, slot) = match parts[..] {
        [bus, slot] => (0, bus, slot),
        [domain, bus, slot] => (domain, bus, slot),
        _ => return None,
    };
    let function = hex(function).filter(|&function| function < 8 && bus < 256 && slot < 32)?;
    Some(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_device_is_told_by_its_spelling() {
        let parse = |spec| Device::parse(spec, Driver::Auto);
        assert_eq!(parse("3B:00.1,rxq=1"), Device::Pci("0000:3b:00.1,rxq=1".into()));
        assert_eq!(parse("net_null0"), Device::Vdev("net_null0".into()));
        assert_eq!(parse("eth0.100"), Device::Interface("eth0.100".into(), Driver::Auto));
        assert_eq!(
            parse("net_af_packet0,iface=a"),
            Device::Interface("a".into(), Driver::AfPacket)
        );
        assert_eq!(
            Device::parse("net_1", Driver::AfXdp),
            Device::Interface("net_1".into(), Driver::AfXdp)
        );
        assert!(parse("0000:03:00").fault().is_some() && parse("").fault().is_some());
    }
}
