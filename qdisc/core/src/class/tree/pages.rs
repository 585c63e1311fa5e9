// SPDX-License-Identifier: GPL-2.0

//! A table that grows without moving its entries, so that growing holds no lock for long.

use crate::platform::{NoMemory, Platform};

/// Entries in pages of `N`.
pub(crate) struct Pages<P: Platform, T, const N: usize>(P::Table<Option<P::Table<T>>>);

impl<P: Platform, T, const N: usize> Pages<P, T, N> {
    /// The pages that a table of `have` entries lacks to hold `want`, for [`Self::grow`]. With no
    /// entries to start from, it is a whole table.
    #[inline(never)]
    pub(crate) fn extension(
        have: usize,
        want: usize,
        mut entry: impl FnMut() -> T,
    ) -> Result<Self, NoMemory> {
        let mut pages = P::table(want.max(have).div_ceil(N), || None)?;
        for page in pages.iter_mut().skip(have.div_ceil(N)) {
            *page = Some(P::table(N, &mut entry)?);
        }
        Ok(Self(pages))
    }

    /// Takes the pages of an extension, which is left with nothing but the old list of pages.
    pub(crate) fn grow(&mut self, extension: &mut Self) {
        if extension.0.len() > self.0.len() {
            for (old, new) in self.0.iter_mut().zip(extension.0.iter_mut()) {
                core::mem::swap(old, new);
            }
            core::mem::swap(self, extension);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len().wrapping_mul(N)
    }

    #[inline(always)]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        let page = self.0.get((index as usize).checked_div(N)?)?.as_ref()?;
        page.get((index as usize).checked_rem(N)?)
    }

    #[inline(always)]
    pub(crate) fn get_mut(&mut self, index: u32) -> Option<&mut T> {
        let page = self.0.get_mut((index as usize).checked_div(N)?)?.as_mut()?;
        page.get_mut((index as usize).checked_rem(N)?)
    }
}
