//! A device that a DPDK driver runs: probing, starting and closing it.

use std::ffi::CStr;
use std::ptr;

use crate::eal::control_lock;
use crate::error::{Error, c_string, check};
use crate::{DeviceStats, Eal, Mempool, PortOptions, ffi};

/// A probed Ethernet device. Dropping it closes the device.
#[derive(Debug)]
pub struct Device {
    pub(crate) id: u16,
}

impl Device {
    /// Claims the device that `spec` names, probing it unless the EAL already has.
    /// `spec` is a PCI address or a vdev's name, then any `,key=value` arguments.
    ///
    /// # Errors
    /// If no driver takes the device, or it is already claimed.
    pub fn probe(_eal: Eal, spec: &str) -> Result<Self, Error> {
        let name = c_string(spec.split(',').next().unwrap_or(spec))?;
        let spec = c_string(spec)?;
        let mut owned = control_lock();
        let mut id = 0;
        // SAFETY: the EAL runs, the lock is held, and the strings and `id` outlive the calls.
        unsafe {
            if ffi::tl_port_find(name.as_ptr(), &mut id) != 0 {
                // Drivers mostly fail with a bare -1, which is no errno; DPDK logs the cause.
                if ffi::rte_dev_probe(spec.as_ptr()) != 0 {
                    return Err(Error::new("probe the device", libc::ENODEV));
                }
                check(ffi::tl_port_find(name.as_ptr(), &mut id), "find the device's port")?;
            }
        }
        if owned.contains(&id) {
            return Err(Error::new("claim the device", libc::EBUSY));
        }
        owned.push(id);
        Ok(Self { id })
    }

    /// The NUMA node that the device is attached to, if it has one.
    pub fn numa_node(&self) -> Option<u16> {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held.
        u16::try_from(unsafe { ffi::tl_port_socket(self.id) }).ok()
    }

    /// The highest link speed that the device supports, in Mbit/s, if it tells.
    pub fn top_speed(&self) -> Option<u32> {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held.
        Some(unsafe { ffi::tl_port_top_speed(self.id) }).filter(|&mbps| mbps != 0)
    }

    pub(crate) fn start(&self, pool: &Mempool, options: PortOptions) -> Result<(), Error> {
        let _control = control_lock();
        let PortOptions { mtu, rx_queues, rx_ring, tx_ring, is_physical: physical, .. } = options;
        let options = ffi::tl_port_options {
            mtu,
            rx_queues: rx_queues.max(1),
            tx_queues: options.tx_queues.max(1),
            rx_ring,
            tx_ring,
            physical,
            one_pool: physical && Mempool::is_only_one(),
        };
        let mut step = ptr::null();
        // SAFETY: the port is open, the lock is held and the pool is never freed.
        // The shim points `step` at a string literal before it can fail.
        unsafe {
            let status = ffi::tl_port_start(self.id, pool.raw, &options, &mut step);
            check(status, &CStr::from_ptr(step).to_string_lossy())
        }
    }

    pub(crate) fn set_promiscuous(&self) -> Result<(), Error> {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held.
        check(unsafe { ffi::tl_port_promiscuous(self.id) }, "accept frames for all addresses")
    }

    pub(crate) fn link_speed(&self) -> Option<u32> {
        let _control = control_lock();
        let mut mbps = 0;
        // SAFETY: the port is open, the lock is held and `mbps` outlives the call.
        unsafe { ffi::tl_port_link(self.id, &mut mbps) }.then_some(mbps)
    }

    pub(crate) fn stats(&self) -> DeviceStats {
        let _control = control_lock();
        let mut stats = ffi::tl_port_stats::default();
        // SAFETY: the port is open, the lock is held and `stats` outlives the call.
        // A driver without statistics leaves the zeros.
        unsafe { ffi::tl_port_stats(self.id, &mut stats) };
        DeviceStats {
            rx_missed: stats.rx_missed,
            rx_errors: stats.rx_errors,
            tx_errors: stats.tx_errors,
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let mut owned = control_lock();
        // SAFETY: every queue keeps its device alive, so none is left to use the port.
        unsafe { ffi::tl_port_close(self.id) };
        owned.retain(|&id| id != self.id);
    }
}
