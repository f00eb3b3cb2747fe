//! What `check` says of the guest kernel.
