//! A stream's settings as the configs of a topic. A config that would have no effect is refused. It does no I/O.

use crate::code::{Code, Failure};
use tailcast_api::{Definition, Settings};
use tailcast_proto::{Name, batch::Compression, limits::MAX_RECORD_BYTES};

/// The types of values.
pub const BOOLEAN: i8 = 1;
pub const STRING: i8 = 2;
pub const INT: i8 = 3;
pub const LONG: i8 = 5;
pub const LIST: i8 = 7;

/// Those that Kafka lacks begin with this.
pub const OWN_PREFIX: &str = "tailcast.";

pub struct TopicConfig {
    pub name: &'static str,
    pub value_type: i8,
    pub get: fn(&Definition) -> String,
    set: Set,
}

enum Set {
    By(fn(&mut Settings, &str) -> Result<(), String>),
    /// It can have only the value that it has, for this reason.
    Fixed(&'static str),
}

fn limit_text(limit: Option<u64>) -> String {
    limit.map_or("-1".into(), |limit| limit.to_string())
}

/// In the settings 0 is no limit, so Kafka's 0 becomes the lowest that there is.
fn limit(text: &str) -> Result<Option<u64>, String> {
    if text == "-1" { Ok(Some(0)) } else { Ok(number::<u64>(text)?.map(|limit| limit.max(1))) }
}

fn number<T: std::str::FromStr>(text: &str) -> Result<Option<T>, String> {
    text.parse().map(Some).map_err(|_| "it takes a whole number".into())
}

fn compression(text: &str) -> Result<Option<Compression>, String> {
    match text {
        "producer" => Ok(Some(Compression::None)),
        "lz4" => Ok(Some(Compression::Lz4)),
        "zstd" => Ok(Some(Compression::Zstd)),
        _ => Err("records are stored with lz4 or zstd; use one of those, or `producer`".into()),
    }
}

fn clusters(text: &str) -> Result<Option<Vec<Name>>, String> {
    let names = text.split(',').map(str::trim).filter(|name| !name.is_empty());
    names.map(|name| name.parse::<Name>().map_err(|bad| bad.to_string())).collect::<Result<_, _>>().map(Some)
}

pub const TOPIC_CONFIGS: &[TopicConfig] = &[
    TopicConfig {
        name: "retention.ms",
        value_type: LONG,
        get: |stream| limit_text(stream.retain_age_ms),
        set: Set::By(|settings, text| limit(text).map(|it| settings.retain_age_ms = it)),
    },
    TopicConfig {
        name: "retention.bytes",
        value_type: LONG,
        get: |stream| limit_text(stream.retain_bytes),
        set: Set::By(|settings, text| limit(text).map(|it| settings.retain_bytes = it)),
    },
    TopicConfig {
        name: "segment.ms",
        value_type: LONG,
        get: |stream| stream.roll_age_ms.to_string(),
        set: Set::By(|settings, text| number(text).map(|it| settings.roll_age_ms = it)),
    },
    TopicConfig {
        name: "segment.bytes",
        value_type: INT,
        get: |stream| stream.roll_bytes.to_string(),
        set: Set::By(|settings, text| number(text).map(|it| settings.roll_bytes = it)),
    },
    TopicConfig {
        name: "compression.type",
        value_type: STRING,
        get: |stream| {
            String::from(match stream.compression.get() {
                Compression::None => "producer",
                Compression::Lz4 => "lz4",
                Compression::Zstd => "zstd",
            })
        },
        set: Set::By(|settings, text| compression(text).map(|it| settings.compression = it)),
    },
    TopicConfig {
        name: "tailcast.to",
        value_type: LIST,
        get: |stream| stream.to.iter().map(Name::as_str).collect::<Vec<_>>().join(","),
        set: Set::By(|settings, text| clusters(text).map(|it| settings.to = it)),
    },
    TopicConfig {
        name: "tailcast.min.copies",
        value_type: INT,
        get: |stream| stream.min_copies.to_string(),
        set: Set::By(|settings, text| number(text).map(|it| settings.min_copies = it)),
    },
    TopicConfig {
        name: "cleanup.policy",
        value_type: LIST,
        get: |_| "delete".into(),
        set: Set::Fixed(
            "Tailcast does not compact; leave it out, and see `tailcast snapshot` for trimming a table",
        ),
    },
    TopicConfig {
        name: "message.timestamp.type",
        value_type: STRING,
        get: |_| "CreateTime".into(),
        set: Set::Fixed("Kafka consumers are given the producer's timestamp; leave it out"),
    },
    TopicConfig {
        name: "max.message.bytes",
        value_type: INT,
        get: |_| MAX_RECORD_BYTES.to_string(),
        set: Set::Fixed("every topic takes batches of up to 32 MiB; leave it out"),
    },
    TopicConfig {
        name: "min.insync.replicas",
        value_type: INT,
        get: |_| "1".into(),
        set: Set::Fixed(
            "a record is synced to the cluster's storage; to wait for other clusters too, use tailcast.min.copies",
        ),
    },
    TopicConfig {
        name: "flush.messages",
        value_type: LONG,
        get: |_| "1".into(),
        set: Set::Fixed("every record is synced before it is acknowledged; leave it out"),
    },
    TopicConfig {
        name: "unclean.leader.election.enable",
        value_type: BOOLEAN,
        get: |_| "false".into(),
        set: Set::Fixed("only `tailcast stream promote --force` gives records up; leave it out"),
    },
];

impl TopicConfig {
    pub fn named(name: &str) -> Result<&'static Self, Failure> {
        TOPIC_CONFIGS.iter().find(|config| config.name == name).ok_or_else(|| {
            let known: Vec<_> = TOPIC_CONFIGS.iter().filter(|it| !it.is_fixed()).map(|it| it.name).collect();
            Code::INVALID_CONFIG.because(format!(
                "Tailcast has no topic config {name}; leave it out. It has {}",
                known.join(", ")
            ))
        })
    }

    pub fn is_fixed(&self) -> bool {
        matches!(self.set, Set::Fixed(_))
    }

    /// `defaults` is a stream that has been given no setting.
    pub fn set(
        &self,
        settings: &mut Settings,
        value: Option<&str>,
        defaults: &Definition,
    ) -> Result<(), Failure> {
        let default = (self.get)(defaults);
        let value = value.map_or(default.as_str(), str::trim);
        let result = match self.set {
            Set::By(set) => set(settings, value),
            Set::Fixed(_) if value == default => Ok(()),
            Set::Fixed(why) => Err(why.into()),
        };
        result
            .map_err(|why| Code::INVALID_CONFIG.because(format!("{} cannot be {value:?}: {why}", self.name)))
    }
}
