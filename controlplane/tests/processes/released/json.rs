//! The JSON that a release's nodes sent is still read, and written back with the same meaning.

use super::fixtures;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use std::collections::BTreeMap;
use tailcast_api::*;

/// `present` has every field of `released` with the same value, and may have more.
#[track_caller]
pub fn assert_contains(present: &Value, released: &Value, path: &str) {
    match (present, released) {
        (Value::Object(present), Value::Object(released)) => {
            for (field, value) in released {
                let Some(found) = present.get(field) else { panic!("{path}.{field} is gone") };
                assert_contains(found, value, &format!("{path}.{field}"));
            }
        }
        (Value::Array(present), Value::Array(released)) if present.len() == released.len() => {
            for (found, item) in present.iter().zip(released) {
                assert_contains(found, item, &format!("{path}[]"));
            }
        }
        _ => assert_eq!(present, released, "{path}"),
    }
}

#[track_caller]
fn assert_survives<T: DeserializeOwned + Serialize>(answers: &Value, request: &str) {
    let released = answers.get(request).unwrap_or_else(|| panic!("{request} was not recorded"));
    let read: T =
        serde_json::from_value(released.clone()).unwrap_or_else(|error| panic!("{request}: {error}"));
    assert_contains(&serde_json::to_value(read).unwrap(), released, request);
}

#[test]
fn the_answers_of_released_nodes_are_read_and_written_alike() {
    for text in fixtures("answers.json") {
        let answers = &text.parse().unwrap();
        assert_survives::<Status>(answers, "GET /v1/status");
        assert_survives::<Vec<Sample>>(answers, "GET /v1/history?last=1");
        assert_survives::<Vec<NodeStatus>>(answers, "GET /v1/nodes");
        assert_survives::<Vec<PathStatus>>(answers, "GET /v1/paths");
        assert_survives::<Topology>(answers, "GET /v1/topology");
        assert_survives::<Vec<StreamStatus>>(answers, "GET /v1/streams");
        assert_survives::<Health>(answers, "GET /v1/streams/s/health");
        assert_survives::<TreeStatus>(answers, "GET /v1/streams/s/tree");
        assert_survives::<Access>(answers, "GET /v1/streams/s/access?id=ID");
        assert_survives::<Vec<ConsumerStatus>>(answers, "GET /v1/consumers");
        assert_survives::<Vec<Part>>(answers, "GET /v1/parts");
        assert_survives::<MetadataChanges>(answers, "GET /v1/news?cluster=a&wait_ms=0");
        assert_survives::<MetadataChanges>(answers, "GET /v1/news?cluster=b");
        assert_survives::<MetadataChanges>(answers, "GET /v1/news?cluster=a");
        assert_survives::<BTreeMap<String, Health>>(
            answers,
            "GET /v1/branch?id=ID&version=1&cluster=b&wait_ms=1000",
        );
        assert_survives::<Definition>(answers, "POST /v1/streams");
        assert_survives::<Failure>(answers, "POST /v1/streams/gone/rdma refused with 410");
    }
}
