//! What a run leaves in its directory: a figure from each benchmark, logs of histograms, and the report on them.

mod figure;
mod plot;
mod rounds;

pub use figure::{Aim, Figure, OURS, median};
pub use rounds::Rounds;

use crate::{
    load::{Timeline, p99_ms},
    run::Run,
};
use anyhow::{Result, ensure};
use hdrhistogram::serialization::{V2DeflateSerializer, interval_log::IntervalLogWriterBuilder};
use std::{
    fmt::Write as _,
    fs::{self, File},
    io::Write,
    time::{Duration, UNIX_EPOCH},
};

const FORMAT: u32 = 1;
/// One figure a line, until the report is made.
const PENDING: &str = "figures.jsonl";

impl Run {
    pub fn publish(&self, figure: &Figure) -> Result<()> {
        let ([stolen, all], [stolen_before, all_before]) = (crate::usage::stolen_ticks(), self.ticks_before);
        let mut figure = figure.clone();
        figure.note(
            "percent of the cores' time stolen by the hypervisor",
            (100 * (stolen - stolen_before) / (all - all_before).max(1)) as f64,
        );
        println!("{}. {}", figure.title, figure.method);
        figure.lines().iter().for_each(|line| println!("    {line}"));
        Ok(writeln!(
            File::options().create(true).append(true).open(self.out.join(PENDING))?,
            "{}",
            serde_json::to_string(&figure)?
        )?)
    }

    /// Writes an HdrHistogram log of microseconds with an interval a second, and has the figure drawn from it.
    pub fn log(&self, figure: &mut Figure, contender: &str, timeline: &Timeline) -> Result<()> {
        let began = UNIX_EPOCH + Duration::from_nanos(timeline.pace.begin);
        let name = format!(
            "{}-{}-{}.hlog",
            figure.name,
            contender.to_lowercase().replace(',', "").replace(' ', "-"),
            timeline.pace.begin / 1_000_000_000
        );
        let (mut file, mut serializer) = (File::create(self.out.join(name))?, V2DeflateSerializer::new());
        let mut log = IntervalLogWriterBuilder::new()
            .with_start_time(began)
            .with_base_time(began)
            .begin_log_with(&mut file, &mut serializer)?;
        let seconds = &timeline.seconds[..timeline.pace.seconds as usize];
        for (at, second) in (0..).zip(seconds) {
            log.write_histogram(&second.delays, Duration::from_secs(at), Duration::from_secs(1), None)?;
        }
        figure.draw(contender, seconds.iter().map(|second| p99_ms(&second.delays)).collect());
        Ok(())
    }

    /// Fails if a target was missed, unless the run was too short to tell.
    pub fn report(&self, place: &str) -> Result<()> {
        let pending = fs::read_to_string(self.out.join(PENDING)).unwrap_or_default();
        let figures: Vec<Figure> = pending.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
        let cpus = fs::read_to_string("/proc/cpuinfo")?;
        let model = cpus
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
            .map_or("unknown", |(_, model)| model);
        let machine = format!(
            "{} cores of {model}, Linux {}",
            std::thread::available_parallelism()?,
            rustix::system::uname().release().to_string_lossy()
        );
        let results =
            serde_json::json!({"format": FORMAT, "machine": machine, "place": place, "figures": figures});
        fs::write(self.out.join("results.json"), serde_json::to_vec_pretty(&results)?)?;
        let mut text = format!(
            "# Benchmarks\n\nRun from a machine with {machine}. {place} Each figure is a median, with its range.\n"
        );
        let (timed, plain): (Vec<&Figure>, Vec<&Figure>) =
            figures.iter().partition(|figure| !figure.timelines.is_empty());
        for (name, figures) in
            [("rates", plain), ("delays", timed)].into_iter().filter(|(_, figures)| !figures.is_empty())
        {
            plot::draw(&self.out.join(format!("{name}.svg")), &figures)?;
            write!(text, "\n![The {name}]({name}.svg)\n")?;
        }
        for figure in &figures {
            write!(
                text,
                "\n## {}\n\n{}.\n\n- {}\n",
                figure.title,
                figure.method,
                figure.lines().join("\n- ")
            )?;
        }
        fs::write(self.out.join("report.md"), text)?;
        let _ = fs::remove_file(self.out.join(PENDING));
        println!("The report is in {}", self.out.join("report.md").display());
        let is_missed = |figure: &&Figure| figure.targets.iter().any(|target| !figure.judge(target).1);
        let missed: Vec<&str> = figures.iter().filter(is_missed).map(|figure| figure.name.as_str()).collect();
        ensure!(
            missed.is_empty() || self.effort == crate::run::Effort::Smoke,
            "these miss their targets: {}",
            missed.join(", ")
        );
        Ok(())
    }
}
