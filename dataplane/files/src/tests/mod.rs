//! The scanner, the reader of a log and the mirror, over a real directory and on a virtual clock.

mod cases;
mod model;
mod rig;
