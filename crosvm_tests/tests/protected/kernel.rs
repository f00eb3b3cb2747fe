//! The guest kernel: what it has, and what it lacks.
