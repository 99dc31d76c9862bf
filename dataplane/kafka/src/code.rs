//! The protocol's error codes, by its own names, and the errors that stand behind them.

use tailcast_api::group::{GroupError, GroupErrorKind};
use tailcast_client::{ErrorKind, internal::declined};
use tailcast_proto::message::Declined;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Code(pub i16);

impl Code {
    pub const NONE: Self = Self(0);
    pub const OFFSET_OUT_OF_RANGE: Self = Self(1);
    pub const CORRUPT_MESSAGE: Self = Self(2);
    pub const UNKNOWN_TOPIC_OR_PARTITION: Self = Self(3);
    pub const LEADER_NOT_AVAILABLE: Self = Self(5);
    pub const NOT_LEADER_OR_FOLLOWER: Self = Self(6);
    pub const REQUEST_TIMED_OUT: Self = Self(7);
    pub const MESSAGE_TOO_LARGE: Self = Self(10);
    pub const OFFSET_METADATA_TOO_LARGE: Self = Self(12);
    pub const COORDINATOR_LOAD_IN_PROGRESS: Self = Self(14);
    pub const COORDINATOR_NOT_AVAILABLE: Self = Self(15);
    pub const NOT_COORDINATOR: Self = Self(16);
    pub const INVALID_TOPIC_EXCEPTION: Self = Self(17);
    pub const INVALID_REQUIRED_ACKS: Self = Self(21);
    pub const ILLEGAL_GENERATION: Self = Self(22);
    pub const INCONSISTENT_GROUP_PROTOCOL: Self = Self(23);
    pub const INVALID_GROUP_ID: Self = Self(24);
    pub const UNKNOWN_MEMBER_ID: Self = Self(25);
    pub const INVALID_SESSION_TIMEOUT: Self = Self(26);
    pub const REBALANCE_IN_PROGRESS: Self = Self(27);
    pub const INVALID_COMMIT_OFFSET_SIZE: Self = Self(28);
    pub const TOPIC_AUTHORIZATION_FAILED: Self = Self(29);
    pub const GROUP_AUTHORIZATION_FAILED: Self = Self(30);
    pub const INVALID_TIMESTAMP: Self = Self(32);
    pub const UNSUPPORTED_SASL_MECHANISM: Self = Self(33);
    pub const ILLEGAL_SASL_STATE: Self = Self(34);
    pub const UNSUPPORTED_VERSION: Self = Self(35);
    pub const TOPIC_ALREADY_EXISTS: Self = Self(36);
    pub const INVALID_PARTITIONS: Self = Self(37);
    pub const INVALID_REPLICATION_FACTOR: Self = Self(38);
    pub const INVALID_REPLICA_ASSIGNMENT: Self = Self(39);
    pub const INVALID_CONFIG: Self = Self(40);
    pub const INVALID_REQUEST: Self = Self(42);
    pub const POLICY_VIOLATION: Self = Self(44);
    pub const OUT_OF_ORDER_SEQUENCE_NUMBER: Self = Self(45);
    pub const DUPLICATE_SEQUENCE_NUMBER: Self = Self(46);
    pub const INVALID_PRODUCER_EPOCH: Self = Self(47);
    pub const TRANSACTIONAL_ID_AUTHORIZATION_FAILED: Self = Self(53);
    pub const KAFKA_STORAGE_ERROR: Self = Self(56);
    pub const SASL_AUTHENTICATION_FAILED: Self = Self(58);
    pub const NON_EMPTY_GROUP: Self = Self(68);
    pub const GROUP_ID_NOT_FOUND: Self = Self(69);
    pub const FETCH_SESSION_ID_NOT_FOUND: Self = Self(70);
    pub const FENCED_LEADER_EPOCH: Self = Self(74);
    pub const UNKNOWN_LEADER_EPOCH: Self = Self(75);
    pub const UNSUPPORTED_COMPRESSION_TYPE: Self = Self(76);
    pub const MEMBER_ID_REQUIRED: Self = Self(79);
    pub const GROUP_MAX_SIZE_REACHED: Self = Self(81);
    pub const FENCED_INSTANCE_ID: Self = Self(82);
    pub const GROUP_SUBSCRIBED_TO_TOPIC: Self = Self(86);
    pub const INVALID_RECORD: Self = Self(87);
    pub const UNKNOWN_TOPIC_ID: Self = Self(100);
    pub const UNSUPPORTED_ENDPOINT_TYPE: Self = Self(115);

    pub fn because(self, text: impl ToString) -> Failure {
        Failure { code: self, text: text.to_string() }
    }

    pub fn of<T>(result: &Result<T, Failure>) -> Self {
        result.as_ref().map_or_else(|failure| failure.code, |_| Self::NONE)
    }
}

/// The text names the cause and the remedy. Some responses have room for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub code: Code,
    pub text: String,
}

impl Failure {
    /// Of the errors that a client takes as final at once, this one comes nearest.
    pub fn no_transactions() -> Self {
        Code::TRANSACTIONAL_ID_AUTHORIZATION_FAILED
            .because("Tailcast has no transactions; use an idempotent producer without `transactional.id`")
    }
}

pub fn text_of<T>(result: &Result<T, Failure>) -> Option<String> {
    result.as_ref().err().map(|failure| failure.text.clone())
}

impl From<tailcast_client::Error> for Failure {
    fn from(error: tailcast_client::Error) -> Self {
        let code = match (declined(&error), error.kind()) {
            (Some(Declined::OutOfOrder), _) => Code::OUT_OF_ORDER_SEQUENCE_NUMBER,
            (Some(Declined::StaleEpoch), _) => Code::INVALID_PRODUCER_EPOCH,
            (_, ErrorKind::UnknownStream) => Code::UNKNOWN_TOPIC_OR_PARTITION,
            (_, ErrorKind::Gap) => Code::OFFSET_OUT_OF_RANGE,
            (_, ErrorKind::Damaged) => Code::CORRUPT_MESSAGE,
            (_, ErrorKind::Refused) => Code::KAFKA_STORAGE_ERROR,
            (_, ErrorKind::Denied) => Code::TOPIC_AUTHORIZATION_FAILED,
            // A client then asks for metadata and tries again.
            _ => Code::NOT_LEADER_OR_FOLLOWER,
        };
        code.because(error)
    }
}

impl From<GroupError> for Failure {
    fn from(error: GroupError) -> Self {
        let code = match error.kind {
            // Every release of every client looks for the coordinator again after this one.
            GroupErrorKind::Unavailable | GroupErrorKind::StillWaiting => Code::NOT_COORDINATOR,
            GroupErrorKind::Denied => Code::GROUP_AUTHORIZATION_FAILED,
            GroupErrorKind::InvalidName => Code::INVALID_GROUP_ID,
            GroupErrorKind::InvalidTimeout => Code::INVALID_SESSION_TIMEOUT,
            GroupErrorKind::UnknownGroup => Code::GROUP_ID_NOT_FOUND,
            GroupErrorKind::UnknownStream => Code::UNKNOWN_TOPIC_OR_PARTITION,
            GroupErrorKind::UnknownMember => Code::UNKNOWN_MEMBER_ID,
            GroupErrorKind::StaleRound => Code::ILLEGAL_GENERATION,
            GroupErrorKind::Rebalancing => Code::REBALANCE_IN_PROGRESS,
            GroupErrorKind::Fenced => Code::FENCED_INSTANCE_ID,
            GroupErrorKind::InconsistentProtocol => Code::INCONSISTENT_GROUP_PROTOCOL,
            GroupErrorKind::HasMembers => Code::NON_EMPTY_GROUP,
            GroupErrorKind::TooLarge => Code::GROUP_MAX_SIZE_REACHED,
        };
        code.because(error)
    }
}
