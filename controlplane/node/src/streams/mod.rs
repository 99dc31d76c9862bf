//! Changes to streams, and keeping the served streams and their shards in line with the catalog.

mod closer;
mod definition;
mod editor;
mod quota;
mod reconciler;

pub use definition::{check_settings, check_source};
pub use editor::Editor;
pub use quota::StreamQuota;
pub use reconciler::Reconciler;
