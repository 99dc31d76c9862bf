//! `tailcast doctor`.

use super::output::{self, Format};
use crate::{
    doctor::{self, Finding, Level},
    host::System,
};
use anyhow::{Result, ensure};
use clap::Args;
use std::path::{Path, PathBuf};
use tailcast_config::units::word;

#[derive(Args)]
pub struct Doctor {
    /// A node's config [default: /etc/tailcast/tailcast.toml if it exists, else the defaults]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    /// Where to find sys and proc
    #[arg(long, value_name = "DIR", default_value = "/", hide = true)]
    root: PathBuf,
}

#[derive(serde::Serialize)]
struct Report {
    findings: Vec<Finding>,
}

pub async fn run(Doctor { config, format, root }: Doctor) -> Result<()> {
    let path = config
        .or_else(|| Path::new(tailcast_config::PACKAGED).exists().then(|| tailcast_config::PACKAGED.into()));
    let findings = match path.as_deref().map(tailcast_config::load).transpose() {
        Ok(config) => doctor::examine(&System { root }, &config.unwrap_or_default()).await,
        Err(error) => {
            vec![Finding::failure("config", format!("{error:#}"), "correct the file, and run this again")]
        }
    };
    let failures = findings.iter().filter(|finding| finding.level == Level::Failure).count();
    output::print(format, &Report { findings }, |report| {
        output::table(report.findings.iter().flat_map(|Finding { check, level, finding, remedy }| {
            let remedy =
                remedy.as_ref().map(|remedy| [String::new(), String::new(), format!("Remedy: {remedy}")]);
            [[word(level), (*check).into(), finding.clone()]].into_iter().chain(remedy)
        }))
    })?;
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}
