//! The properties or the children of a node: a list in which each has a name.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::ops::{Deref, DerefMut};

use crate::index::{Index, Keys};

/// The longest list that is scanned as fast as an index is searched.
const SHORT: usize = 16;

/// Whether there is room for indexes. On bare metal there is none, and so no code for them: a firmware's overlays are
/// small, and its heap has no room to spare.
#[cfg(not(target_os = "none"))]
const ROOM: Option<Room> = Some(());
#[cfg(not(target_os = "none"))]
type Room = ();
#[cfg(target_os = "none")]
const ROOM: Option<Room> = None;
#[cfg(target_os = "none")]
type Room = core::convert::Infallible;

pub(crate) trait Named {
    fn name(&self) -> &str;
}

/// A list has an index only while an overlay is applied. At other times a caller can replace a
/// node, and so its name, which no index would notice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Members<T> {
    Plain(Vec<T>),
    Indexed(Box<(Vec<T>, Indexes)>, Room),
}

/// By whole names, and by names without their unit addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Indexes {
    names: Index,
    stems: Index,
}

impl<T: Named> Members<T> {
    /// The position of the first member with this name.
    pub fn position(&self, name: &str) -> Option<usize> {
        match self {
            Self::Plain(list) => list.iter().position(|member| member.name() == name),
            Self::Indexed(all, _) => all.1.names.find(name.as_bytes(), &|at| self.name_at(at)),
        }
    }

    /// The position of the first member that has this name if unit addresses are left out.
    pub fn position_of_stem(&self, name: &str) -> Option<usize> {
        let name = name.as_bytes();
        match self {
            Self::Plain(list) => list.iter().position(|it| stem(it.name().as_bytes()) == name),
            Self::Indexed(all, _) => all.1.stems.find(name, &|at| self.name_at(at).map(stem)),
        }
    }

    /// Adds a member at the end. The capacity doubles from one, where `Vec` would start at four:
    /// most lists are short, and a firmware's heap is small.
    pub fn push(&mut self, member: T) -> &mut T {
        let list = match self {
            Self::Plain(list) => list,
            Self::Indexed(all, _) => {
                let (list, indexes) = &mut **all;
                let names = |at| list.get(at).or((at == list.len()).then_some(&member));
                indexes.update(&|at| Some(names(at)?.name().as_bytes()));
                list
            }
        };
        if list.len() == list.capacity() {
            list.reserve_exact(list.len().max(1));
        }
        list.push_mut(member)
    }

    /// Removes a member, and with it the index.
    pub fn remove(&mut self, name: &str) -> Option<T> {
        self.drop_index();
        let Self::Plain(list) = self else { return None };
        list.extract_if(.., |member| member.name() == name).next()
    }

    /// Gives the list an index, if it is long and has none.
    pub fn index(&mut self) {
        if let (Self::Plain(list), Some(room)) = (&mut *self, ROOM)
            && list.len() > SHORT
        {
            let mut indexes = Indexes::default();
            indexes.update(&|at| Some(list.get(at)?.name().as_bytes()));
            *self = Self::Indexed(Box::new((mem::take(list), indexes)), room);
        }
    }

    pub fn drop_index(&mut self) {
        if let Self::Indexed(all, _) = self {
            *self = Self::Plain(mem::take(&mut all.0));
        }
    }

    fn name_at(&self, position: usize) -> Option<&[u8]> {
        Some(self.get(position)?.name().as_bytes())
    }
}

impl Indexes {
    fn update(&mut self, names: Keys<'_, '_>) {
        self.names.update(names);
        self.stems.update(&|at| names(at).map(stem));
    }
}

fn stem(name: &[u8]) -> &[u8] {
    name.split(|&byte| byte == b'@').next().unwrap_or(name)
}

impl<T> Default for Members<T> {
    fn default() -> Self {
        Self::Plain(Vec::new())
    }
}

impl<T> Deref for Members<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        match self {
            Self::Plain(list) => list,
            Self::Indexed(all, _) => &all.0,
        }
    }
}

impl<T> DerefMut for Members<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::Plain(list) => list,
            Self::Indexed(all, _) => &mut all.0,
        }
    }
}
