//! Nodes within the limits of a cgroup.
