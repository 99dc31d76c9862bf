//! `tailcast host`.

use crate::{
    doctor,
    host::{Needs, System, prepare::Request, user_id},
};
use anyhow::Result;
use clap::{Args, Subcommand};
use std::{
    io::{self, Write},
    path::PathBuf,
};

#[derive(Subcommand)]
pub enum Command {
    /// Reserve the hugepages and bind the NICs that the configs need, and undo what they no longer need
    Prepare(Prepare),
    /// Give back all that `prepare` has taken
    Undo(Common),
}

#[derive(Args)]
pub struct Prepare {
    /// The node's config
    #[arg(long, value_name = "FILE", default_value = tailcast_config::PACKAGED)]
    config: PathBuf,
    /// The config of an agent on this host
    #[arg(long, value_name = "FILE")]
    agent_config: Option<PathBuf>,
    /// Who runs the node, and so may open its NIC and lock memory [default: tailcast, if there is such a user]
    #[arg(long, value_name = "NAME", value_parser = user)]
    user: Option<String>,
    /// Take a NIC even if it carries the default route
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Common {
    /// Only say what would be done
    #[arg(long)]
    dry_run: bool,
    /// Where to find sys, proc, run and etc
    #[arg(long, value_name = "DIR", default_value = "/", hide = true)]
    root: PathBuf,
}

fn user(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    user_id(text).filter(|_| is_plain).map(|_| text.into()).ok_or_else(|| "there is no such user".into())
}

pub fn run(command: Command) -> Result<()> {
    let (configs, user, force, common) = match command {
        Command::Undo(common) => (Vec::new(), None, false, common),
        Command::Prepare(Prepare { config, agent_config, user, force, common }) => {
            let agent = agent_config.as_deref().map(tailcast_config::agent::load).transpose()?;
            let user = user.or_else(|| self::user(tailcast_config::SERVICE_USER).ok());
            ([tailcast_config::load(&config)?].into_iter().chain(agent).collect(), user, force, common)
        }
    };
    let system = &System { root: common.root };
    let say = |text: &dyn std::fmt::Display| drop(writeln!(io::stderr(), "{text}"));
    let request = Request {
        system,
        needs: Needs::of(system, &configs),
        user,
        may_take_default_route: force,
        is_dry: common.dry_run,
    };
    let word = if common.dry_run { "would " } else { "" };
    if request.carry_out(|step| say(&format_args!("{word}{step}")))? == 0 {
        say(&"nothing to change");
    }
    configs
        .iter()
        .flat_map(|config| doctor::advice(system, config))
        .for_each(|advice| say(&format_args!("advice: {advice}")));
    Ok(())
}
