//! From the id in a request to the stream that it means. See [`StreamId::alias`].

use super::Request;
use rustc_hash::FxHashMap;
use tailcast_proto::StreamId;

struct Meaning {
    stream: StreamId,
    /// Whether another node's cache may be mixed with ours by this id. A stream's own id is enough for that only in
    /// its first incarnation.
    shares_cache: bool,
}

#[derive(Default)]
pub(crate) struct Aliases(FxHashMap<StreamId, Meaning>);

impl Aliases {
    pub fn attach(&mut self, stream: StreamId, alias: StreamId, incarnation: u64) {
        self.0.insert(stream, Meaning { stream, shares_cache: incarnation == 0 });
        self.0.insert(alias, Meaning { stream, shares_cache: true });
    }

    pub fn detach(&mut self, stream: StreamId) {
        self.0.retain(|_, meaning| meaning.stream != stream);
    }

    /// The request with its stream's own id. `None` if the id is not current.
    pub fn resolve(&self, mut request: Request) -> Option<Request> {
        let is_for_cache = matches!(request, Request::Replicate(_) | Request::Refill { .. });
        let key = request.key_mut();
        key.stream = self.0.get(&key.stream).filter(|meaning| meaning.shares_cache || !is_for_cache)?.stream;
        Some(request)
    }
}
