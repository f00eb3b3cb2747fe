//! `pvmfw-guest disk`, on a real kernel and against a host that changes the disk.
