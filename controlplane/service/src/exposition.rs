//! Metrics in Prometheus's text format.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use prometheus::{
    TextEncoder,
    proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType},
};
use std::collections::BTreeMap;
use tailcast_engine::Delays;

pub type Labels<'a> = &'a [(&'a str, &'a str)];

pub struct Exposition {
    common: Vec<LabelPair>,
    families: BTreeMap<String, MetricFamily>,
}

fn pairs(labels: Labels<'_>) -> impl Iterator<Item = LabelPair> {
    labels.iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value((*value).into());
        pair
    })
}

/// Names are given without their prefix, `tailcast_`.
impl Exposition {
    /// Every series has the `common` labels.
    pub fn new(common: Labels<'_>) -> Self {
        Self { common: pairs(common).collect(), families: BTreeMap::new() }
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, labels: Labels<'_>, mut metric: Metric) {
        metric.set_label(self.common.iter().cloned().chain(pairs(labels)).collect());
        let family = self.families.entry(name.into()).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("tailcast_{name}"));
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    }

    pub fn gauge(&mut self, name: &str, help: &str, labels: Labels<'_>, value: f64) {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        self.add(name, help, MetricType::GAUGE, labels, Metric::from_gauge(gauge));
    }

    /// `_total` is added to its name.
    pub fn counter(&mut self, name: &str, help: &str, labels: Labels<'_>, value: f64) {
        let mut counter = Counter::default();
        let mut metric = Metric::default();
        counter.set_value(value);
        metric.set_counter(counter);
        self.add(&format!("{name}_total"), help, MetricType::COUNTER, labels, metric);
    }

    pub fn histogram(&mut self, name: &str, help: &str, labels: Labels<'_>, delays: &Delays) {
        let buckets = delays.cumulative().map(|(bound, count)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = Histogram::default();
        let mut metric = Metric::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(delays.count());
        histogram.set_sample_sum(delays.sum.as_secs_f64());
        metric.set_histogram(histogram);
        self.add(name, help, MetricType::HISTOGRAM, labels, metric);
    }
}

impl IntoResponse for Exposition {
    fn into_response(self) -> Response {
        let text = TextEncoder::new().encode_to_string(&self.families.into_values().collect::<Vec<_>>());
        let failed =
            |error: prometheus::Error| (axum::http::StatusCode::INTERNAL_SERVER_ERROR, error.to_string());
        text.map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
            .map_err(failed)
            .into_response()
    }
}
