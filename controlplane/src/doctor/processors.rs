//! The loops' cores, and the clock.

use super::finding::Finding;
use crate::host::{Needs, Nic, System};
use std::{collections::BTreeSet, process::Command};
use tailcast_config::{Config, Polling};

const CPU: &str = "sys/devices/system/cpu";

fn list(cores: impl IntoIterator<Item = impl ToString>) -> String {
    cores.into_iter().map(|core| core.to_string()).collect::<Vec<_>>().join(",")
}

pub fn cores(system: &System, config: &Config, needs: &Needs) -> Vec<Finding> {
    let cores = &config.loops.cores;
    let online = system.cpus(format!("{CPU}/online"));
    let those = |holds: &dyn Fn(usize) -> bool| {
        Some(list(cores.iter().filter(|core| holds(**core)))).filter(|list| !list.is_empty())
    };
    let all = list(cores);
    let mut findings = Vec::new();
    if let Some(offline) = those(&|core| !online.is_empty() && !online.contains(&core)) {
        findings.push(Finding::failure(
            "cores",
            format!("core {offline} is offline"),
            "list others in `loops.cores`",
        ));
    }
    let siblings = |core: usize| system.cpus(format!("{CPU}/cpu{core}/topology/thread_siblings_list"));
    if let Some(shared) = those(&|core| {
        cores.iter().filter(|other| **other == core || siblings(core).contains(other)).count() > 1
    }) {
        findings.push(Finding::warning(
            "cores",
            format!("the loops on {shared} share physical cores"),
            "list one thread of each core in `loops.cores`",
        ));
    }
    if config.loops.polling == Polling::Busy {
        let isolated = system.cpus(format!("{CPU}/isolated"));
        let rest = list(online.iter().filter(|core| !cores.contains(core)));
        if let Some(crowded) = those(&|core| !isolated.contains(&core)) {
            let remedy = match rest.is_empty() {
                true => "leave a core to the kernel and the control plane".into(),
                false => {
                    format!("boot with `isolcpus=managed_irq,domain,{all} nohz_full={all} rcu_nocbs={all}`")
                }
            };
            findings.push(Finding::warning(
                "cores",
                format!("other work may run on core {crowded}, which polls"),
                remedy,
            ));
        }
        if let count @ 1.. = system.interrupts_on(cores).len()
            && !rest.is_empty()
        {
            let remedy = format!(
                "boot with `irqaffinity={rest}`, and give irqbalance `IRQBALANCE_BANNED_CPULIST={all}`"
            );
            findings.push(Finding::warning(
                "interrupts",
                format!("{count} interrupts are delivered to the loops' cores"),
                remedy,
            ));
        }
        let governor = |core: usize| system.read(format!("{CPU}/cpu{core}/cpufreq/scaling_governor"));
        if let Some(slow) = those(&|core| governor(core).is_some_and(|governor| governor != "performance")) {
            findings.push(Finding::warning(
                "cores",
                format!("core {slow} may slow down to save power"),
                format!("run `cpupower -c {slow} frequency-set -g performance`"),
            ));
        }
    }
    if findings.is_empty() {
        findings.push(Finding::ok("cores", format!("the loops run on {all}")));
    }
    findings.push(locality(system, config, needs));
    findings
}

fn locality(system: &System, config: &Config, needs: &Needs) -> Finding {
    let nodes: BTreeSet<u32> = config.loops.cores.iter().map(|core| system.numa_node_of(*core)).collect();
    let nic = needs.nics.first().and_then(|nic| Some((nic, Nic::new(system, nic).numa_node()?)));
    match nic {
        Some((nic, own)) if nodes != [own].into() => {
            let near = system.read(format!("sys/devices/system/node/node{own}/cpulist")).unwrap_or_default();
            Finding::warning(
                "numa",
                format!("{nic} is on NUMA node {own}, and the loops on {}", list(nodes)),
                format!("choose `loops.cores` from {near}"),
            )
        }
        _ if nodes.len() > 1 => Finding::warning(
            "numa",
            format!("the loops span NUMA nodes {}", list(nodes)),
            "choose `loops.cores` from one, or run a node for each",
        ),
        _ => Finding::ok("numa", format!("the loops, and any NIC, are on NUMA node {}", list(nodes))),
    }
}

pub fn clock(system: &System) -> Vec<Finding> {
    let source =
        system.read("sys/devices/system/clocksource/clocksource0/current_clocksource").unwrap_or_default();
    let slow = ["hpet", "acpi_pm", "jiffies"].contains(&source.as_str()).then(|| {
        Finding::warning(
            "clock",
            format!("the clock source is {source}, which is slow, and a loop reads it in every turn"),
            "see in `dmesg` why the kernel does not use the TSC",
        )
    });
    let asked = Command::new("timedatectl").args(["show", "--value", "--property=NTPSynchronized"]).output();
    let remedy = "run chrony or systemd-timesyncd: delays, credentials and retention go by the clock";
    let synchronized = match asked.map(|asked| asked.stdout).unwrap_or_default().trim_ascii() {
        b"yes" => Finding::ok("clock", "it is synchronized"),
        b"no" => Finding::warning("clock", "it is not synchronized", remedy),
        _ => Finding::warning("clock", "timedatectl cannot say whether it is synchronized", remedy),
    };
    [synchronized].into_iter().chain(slow).collect()
}
