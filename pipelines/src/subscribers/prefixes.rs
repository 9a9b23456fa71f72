//! Who has each prefix, and which prefix is an address's longest.
//!
//! A trie cannot be changed. So the prefixes that have changed since it was built are in a small second one,
//! the *patch*, which is searched first. Only when that has grown large are both built anew.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::index::SlotIndex;
use super::trie::{AddressSpan, Tries};
use crate::base::Slot;

/// Each change builds the patch anew.
const MAX_PATCHED: usize = 512;

/// Its order puts the prefixes that lie within one right after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Prefix {
    /// Without host bits.
    pub(super) address: IpAddr,
    pub(super) len: u8,
}

impl Prefix {
    pub(super) fn new((address, len): (IpAddr, u8)) -> Self {
        Self { address: in_family_of(address, AddressSpan::new(address, len).first), len }
    }

    /// Itself, and all that can lie within it.
    fn with_inner(self) -> RangeInclusive<Self> {
        let last = AddressSpan::new(self.address, self.len).last;
        self..=Self { address: in_family_of(self.address, last), len: u8::MAX }
    }
}

fn in_family_of(address: IpAddr, bits: u128) -> IpAddr {
    match address {
        IpAddr::V4(_) => IpAddr::V4((bits as u32).into()),
        IpAddr::V6(_) => IpAddr::V6(bits.into()),
    }
}

#[derive(Debug, Default, Clone)]
pub(super) struct Prefixes {
    owners: SlotIndex<Prefix>,
    tries: Tries,
    /// Each prefix that has changed, and all within those, with the slot that its addresses now lead to.
    patched: BTreeMap<Prefix, Slot>,
    /// Made of those. It has each slot plus one, so that zero is left for an address that is not patched.
    patch: Option<Box<Tries>>,
}

impl Prefixes {
    pub(super) fn new(owners: SlotIndex<Prefix>) -> Self {
        let tries =
            Tries::new(owners.iter().map(|(prefix, slot)| (prefix.address, prefix.len, slot)));
        Self { owners, tries, patched: BTreeMap::new(), patch: None }
    }

    /// Who has this very prefix.
    pub(super) fn owner(&self, prefix: Prefix) -> Option<Slot> {
        self.owners.get(prefix)
    }

    /// Gives each prefix to a slot, or to none.
    pub(super) fn change(&mut self, changes: &[(Prefix, Option<Slot>)]) {
        for &(prefix, slot) in changes {
            self.owners.set(prefix, slot);
        }
        for &(prefix, _) in changes {
            self.add_to_patched(prefix);
            if self.patched.len() > MAX_PATCHED {
                *self = Self::new(std::mem::take(&mut self.owners));
                return;
            }
        }
        if !changes.is_empty() {
            let patched = self.patched.iter();
            let shifted =
                patched.map(|(prefix, slot)| (prefix.address, prefix.len, Slot(slot.0 + 1)));
            self.patch = Some(Box::new(Tries::new(shifted)));
        }
    }

    fn add_to_patched(&mut self, prefix: Prefix) {
        // A prefix that nobody has any more leads to whoever has the next around it, which may be this one.
        let mut stale = vec![prefix];
        stale.extend(self.patched.range(prefix.with_inner()).map(|(&inner, _)| inner));
        for inner in stale {
            self.patched.insert(inner, self.nearest_owner(inner));
        }
        self.patched.extend(self.owners.range(prefix.with_inner()).take(MAX_PATCHED + 1));
    }

    /// Who has `prefix`, or else the longest around it.
    fn nearest_owner(&self, prefix: Prefix) -> Slot {
        let mut around = (0..=prefix.len).rev().map(|len| Prefix::new((prefix.address, len)));
        around.find_map(|outer| self.owner(outer)).unwrap_or(Slot::UNLISTED)
    }

    #[inline(always)]
    pub(super) fn find_v4(&self, address: u32) -> Slot {
        if let Some(patch) = &self.patch
            && let Some(slot) = patch.v4.find_v4(address).0.checked_sub(1)
        {
            return Slot(slot);
        }
        self.tries.v4.find_v4(address)
    }

    #[inline(always)]
    pub(super) fn find_v6(&self, address: u128) -> Slot {
        if let Some(patch) = &self.patch
            && let Some(slot) = patch.v6.find(address).0.checked_sub(1)
        {
            return Slot(slot);
        }
        self.tries.v6.find(address)
    }
}
