//! A device that a DPDK driver runs: probing, starting, stopping and closing it.

use std::ffi::CStr;
use std::ptr;

use crate::device_info::text;
use crate::eal::control_lock;
use crate::error::{Error, c_string, check};
use crate::{DeviceInfo, DeviceStats, Eal, Health, Mempool, Pause, PortOptions, QueueInfo, ffi};

/// A probed Ethernet device. Dropping it closes the device.
#[derive(Debug)]
pub struct Device {
    pub(crate) id: u16,
    /// What the kernel's interface had before we started the device, if it has one.
    kernel_settings: Option<KernelSettings>,
}

/// A NIC that the kernel shares, as mlx5 does, would keep our values of these after we have gone.
#[derive(Debug)]
struct KernelSettings {
    mtu: u16,
    pause: Option<Pause>,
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
        Ok(Self { id, kernel_settings: None })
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

    /// What the driver tells of the device.
    ///
    /// # Errors
    /// If the driver does not answer.
    pub fn info(&self) -> Result<DeviceInfo, Error> {
        self.raw_info().map(|info| DeviceInfo::from_raw(&info))
    }

    fn raw_info(&self) -> Result<ffi::tl_port_info, Error> {
        let _control = control_lock();
        let mut info = ffi::tl_port_info::default();
        // SAFETY: the port is open, the lock is held and `info` outlives the call.
        check(unsafe { ffi::tl_port_info(self.id, &mut info) }, "read the device's abilities")?;
        Ok(info)
    }

    pub(crate) fn start(&mut self, pool: &Mempool, options: PortOptions) -> Result<(), Error> {
        let info = self.raw_info()?;
        if options.is_physical && info.has_kernel_interface {
            self.kernel_settings = Some(KernelSettings { mtu: info.mtu, pause: self.pause() });
        }
        self.configure_and_start(pool, options)?;
        if options.is_physical {
            // A pause would hold packets in the NIC, where the AQM cannot see them wait.
            self.set_pause(Pause::OFF);
        }
        Ok(())
    }

    fn configure_and_start(&self, pool: &Mempool, options: PortOptions) -> Result<(), Error> {
        let _control = control_lock();
        let PortOptions { mtu, rx_queues, rx_ring, tx_ring, is_physical: physical, .. } = options;
        let rss = options.address_rss;
        let options = ffi::tl_port_options {
            mtu,
            rx_queues: rx_queues.max(1),
            tx_queues: options.tx_queues.max(1),
            rx_ring,
            tx_ring,
            physical,
            exact_mtu: options.is_mtu_exact,
            timestamps: options.wants_timestamps,
            one_pool: physical && Mempool::is_only_one(),
            by_source: rss.is_some_and(|rss| rss.by_source),
            by_destination: rss.is_some_and(|rss| !rss.by_source),
            by_flow_rules: rss.is_some_and(|rss| rss.needs_flow_rules),
            rss_key: rss.map_or([0; 40], |rss| rss.key),
            rss_queues: rss.map_or([0; 64], |rss| rss.queues),
        };
        let mut step = ptr::null();
        // SAFETY: the port is open, the lock is held and the pool is never freed.
        // The shim points `step` at a string literal before it can fail.
        unsafe {
            let status = ffi::tl_port_start(self.id, pool.raw, &options, &mut step);
            check(status, &CStr::from_ptr(step).to_string_lossy())
        }
    }

    /// # Safety
    /// No queue of the device is in use.
    pub(crate) unsafe fn stop(&mut self) -> Result<(), Error> {
        let stopped = {
            let _control = control_lock();
            // SAFETY: the port is open, the lock is held, and the caller vouches for the queues.
            check(unsafe { ffi::tl_port_stop(self.id) }, "stop the device")
        };
        if let Some(settings) = self.kernel_settings.take() {
            if let Some(pause) = settings.pause {
                self.set_pause(pause);
            }
            let _control = control_lock();
            // SAFETY: the port is open and the lock is held. It had this MTU, so it can again.
            unsafe { ffi::tl_port_set_mtu(self.id, settings.mtu) };
        }
        stopped
    }

    /// For receiving, and for transmitting.
    pub(crate) fn queue_info(&self) -> [QueueInfo; 2] {
        let _control = control_lock();
        let [mut rx, mut tx] = [ffi::tl_queue_info::default(); 2];
        // SAFETY: the port is open, the lock is held and both results outlive the call.
        unsafe { ffi::tl_port_queue_info(self.id, &mut rx, &mut tx) };
        [QueueInfo::from_raw(&rx), QueueInfo::from_raw(&tx)]
    }

    pub(crate) fn pause(&self) -> Option<Pause> {
        let _control = control_lock();
        let mut pause = Pause::OFF;
        // SAFETY: the port is open, the lock is held and `pause` outlives the call.
        let status = unsafe { ffi::tl_port_pause(self.id, &mut pause.obeys, &mut pause.sends) };
        (status == 0).then_some(pause)
    }

    /// Whether it worked shows in [`pause`](Self::pause).
    fn set_pause(&self, pause: Pause) {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held.
        unsafe { ffi::tl_port_set_pause(self.id, pause.obeys, pause.sends) };
    }

    pub(crate) fn set_link(&self, up: bool) -> Result<(), Error> {
        let _control = control_lock();
        let action = if up { "bring the link up" } else { "take the link down" };
        // SAFETY: the port is open and the lock is held.
        check(unsafe { ffi::tl_port_set_link(self.id, up) }, action)
    }

    pub(crate) fn health(&self) -> Health {
        // SAFETY: it reads an atomic, at the index of an open port.
        match unsafe { ffi::tl_port_health(self.id) } {
            ffi::TL_RECOVERING => Health::Recovering,
            ffi::TL_NEEDS_RESET => Health::NeedsReset,
            ffi::TL_REMOVED => Health::Removed,
            _ => Health::Working,
        }
    }

    pub(crate) fn xstats(&self) -> Vec<(String, u64)> {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held. Without room, it only counts.
        let count = unsafe { ffi::tl_port_xstats(self.id, ptr::null_mut(), 0) };
        let room = u32::try_from(count).unwrap_or(0);
        let mut xstats = vec![ffi::tl_xstat::default(); room as usize];
        // SAFETY: as above, and it writes at most `room` items.
        let count = unsafe { ffi::tl_port_xstats(self.id, xstats.as_mut_ptr(), room) };
        xstats.truncate(usize::try_from(count).unwrap_or(0));
        xstats.iter().filter_map(|xstat| Some((text(&xstat.name)?, xstat.value))).collect()
    }

    pub(crate) fn set_promiscuous(&self) -> Result<(), Error> {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held.
        check(unsafe { ffi::tl_port_promiscuous(self.id) }, "accept frames for all addresses")
    }

    pub(crate) fn add_steering_rules(&self, by_source: bool) -> Result<(), Error> {
        let _control = control_lock();
        // SAFETY: the port is open and the lock is held.
        check(unsafe { ffi::tl_port_steer(self.id, by_source) }, "hash on one address")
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
        if self.kernel_settings.is_some() {
            // SAFETY: every queue keeps its device alive, so none is left to use the port.
            let _ = unsafe { self.stop() };
        }
        let mut owned = control_lock();
        // SAFETY: every queue keeps its device alive, so none is left to use the port.
        unsafe { ffi::tl_port_close(self.id) };
        owned.retain(|&id| id != self.id);
    }
}
