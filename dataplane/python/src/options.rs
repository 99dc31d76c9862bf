//! Python's keyword arguments, as the Rust client's options.

use crate::{call::timeout, checkpoint::Checkpoint, errors::invalid};
use pyo3::{
    exceptions::PyTypeError,
    prelude::*,
    types::{PyDict, PyInt},
};
use std::{
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};
use tailcast_client::{self as rust, Compression, Start, Via};

/// A whole number that must fit its type. `name` says what it is.
pub fn number<T: TryFrom<u64>>(given: &Bound<'_, PyAny>, name: &str) -> PyResult<T> {
    match given.extract::<u64>() {
        Err(error) if error.is_instance_of::<PyTypeError>(given.py()) => {
            Err(PyTypeError::new_err(format!("{name} must be an int, not {}", given.get_type().name()?)))
        }
        number => number.ok().and_then(|number| number.try_into().ok()).ok_or_else(|| {
            invalid(format!(
                "{name} cannot be {given}; give a number from 0 that fits {} bits",
                8 * size_of::<T>()
            ))
        }),
    }
}

fn seconds(given: &Bound<'_, PyAny>) -> PyResult<Duration> {
    timeout(given.extract()?)
}

fn unless_none<T>(given: &Bound<'_, PyAny>, read: impl FnOnce() -> PyResult<T>) -> PyResult<Option<T>> {
    (!given.is_none()).then(read).transpose()
}

fn choose<T: Copy>(given: &Bound<'_, PyAny>, name: &str, choices: &[(&str, T)]) -> PyResult<T> {
    let chosen = choices.iter().find(|(word, _)| given.eq(word).unwrap_or(false)).map(|(_, choice)| *choice);
    chosen.ok_or_else(|| {
        invalid(format!(
            "{name} cannot be {given:?}; use one of {:?}",
            Vec::from_iter(choices.iter().map(|it| it.0))
        ))
    })
}

pub fn start(given: &Bound<'_, PyAny>) -> PyResult<Start> {
    if given.is_instance_of::<PyInt>() {
        return match given.lt(0)? {
            true => number(&given.neg()?, "start").map(Start::Last),
            false => number(given, "start").map(Start::Sequence),
        };
    }
    if given.is_instance(&given.py().import("datetime")?.getattr("datetime")?)? {
        let seconds: f64 = given.call_method0("timestamp")?.extract()?;
        return Ok(Start::Time(UNIX_EPOCH + Duration::from_micros((seconds * 1e6).round() as u64)));
    }
    choose(given, "start", &[("oldest", Start::Oldest), ("end", Start::End)]).map_err(|_| {
        invalid(format!("start cannot be {given:?}; give \"oldest\", \"end\", an int or a datetime"))
    })
}

fn unknown() -> PyErr {
    PyTypeError::new_err("there is no such option")
}

fn checkpoint(given: &Bound<'_, PyAny>) -> PyResult<rust::Checkpoint> {
    let remedy = "it takes a Checkpoint, which tailcast.Checkpoint(text) makes from stored text";
    Ok(given.cast::<Checkpoint>().map_err(|_| PyTypeError::new_err(remedy))?.get().0.clone())
}

/// Applies each keyword argument in turn. `class` is the one in the package that lists them with their types.
fn fold<T>(
    given: &Bound<'_, PyDict>,
    class: &str,
    defaults: T,
    apply: fn(T, &str, &Bound<'_, PyAny>) -> PyResult<T>,
) -> PyResult<T> {
    given.iter().try_fold(defaults, |options, (name, value)| {
        apply(options, &name.extract::<String>()?, &value).map_err(|error| {
            if !error.is_instance_of::<PyTypeError>(given.py()) {
                return error;
            }
            let cause = error.value(given.py());
            PyTypeError::new_err(format!("option {name:?}: {cause}; see help(tailcast.{class})"))
        })
    })
}

#[pyclass(frozen, module = "tailcast._native")]
pub struct ConsumerOptions(pub rust::ConsumerOptions);

#[pymethods]
impl ConsumerOptions {
    #[new]
    fn new(given: &Bound<'_, PyDict>) -> PyResult<Self> {
        fold(given, "ConsumerOptions", rust::ConsumerOptions::new(), consumer_option).map(Self)
    }
}

fn consumer_option(
    options: rust::ConsumerOptions,
    name: &str,
    value: &Bound<'_, PyAny>,
) -> PyResult<rust::ConsumerOptions> {
    const PATHS: [(&str, Via); 5] = [
        ("auto", Via::Auto),
        ("shm", Via::SharedMemory),
        ("agent", Via::Agent),
        ("rdma", Via::Rdma),
        ("net", Via::Network),
    ];
    Ok(match name {
        "resume" | "shards" | "name" | "agent_socket" | "max_bytes_per_second" if value.is_none() => options,
        "start" => options.start(start(value)?),
        "follow" => options.follow(value.extract()?),
        "via" => options.via(choose(value, name, &PATHS)?),
        "resume" => options.resume(checkpoint(value)?),
        "shards" => options
            .shards(value.try_iter()?.map(|shard| number(&shard?, "a shard")).collect::<PyResult<Vec<_>>>()?),
        "skip_gaps" => options.skip_gaps(value.extract()?),
        "rewind" => options.rewind(value.extract()?),
        "name" => options.name(&value.extract::<String>()?),
        "failover_after" => options.failover_after(unless_none(value, || seconds(value))?),
        "agent_socket" => options.agent_socket(value.extract::<PathBuf>()?),
        "max_bytes_per_second" => options.max_bytes_per_second(number(value, name)?),
        _ => return Err(unknown()),
    })
}

#[pyclass(frozen, module = "tailcast._native")]
pub struct StreamSettings(pub rust::StreamSettings);

#[pymethods]
impl StreamSettings {
    #[new]
    fn new(given: &Bound<'_, PyDict>) -> PyResult<Self> {
        fold(given, "StreamSettings", rust::StreamSettings::new(), stream_setting).map(Self)
    }
}

fn stream_setting(
    settings: rust::StreamSettings,
    name: &str,
    value: &Bound<'_, PyAny>,
) -> PyResult<rust::StreamSettings> {
    const COMPRESSIONS: [(&str, Compression); 3] =
        [("none", Compression::None), ("lz4", Compression::Lz4), ("zstd", Compression::Zstd)];
    Ok(match name {
        "to" => settings.to(value.extract::<Vec<String>>()?),
        "retain_bytes" => settings.retain_bytes(unless_none(value, || number(value, name))?),
        "retain_age" => settings.retain_age(unless_none(value, || seconds(value))?),
        "roll_bytes" => settings.roll_bytes(number(value, name)?),
        "roll_age" => settings.roll_age(seconds(value)?),
        "min_copies" => settings.min_copies(number(value, name)?),
        "compression" => settings.compression(choose(value, name, &COMPRESSIONS)?),
        _ => return Err(unknown()),
    })
}
