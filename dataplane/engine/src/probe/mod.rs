//! Probes of the links to other clusters and of the paths' MTU, over the port that the copies use.

mod probes;

pub(crate) use probes::Probes;
