//! `tailcast tree`.

use super::{drawing::Drawing, output};
use anyhow::{Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use serde::Serialize;
use std::{collections::BTreeMap, io::Write, path::PathBuf};
use tailcast_api::{AdminClient, Link, Tree, TreeStatus};
use tailcast_config::units::word;
use tailcast_config::{
    topology,
    units::{milliseconds, size},
};
use tailcast_proto::Name;
use tailcast_tree::{Graph, Wish};

#[derive(Args)]
#[command(subcommand_negates_reqs = true)]
pub struct Arguments {
    /// The stream. Write `-- plan` for one of that name
    #[arg(required = true)]
    name: Option<Name>,
    #[command(subcommand)]
    command: Option<Command>,
    #[arg(long, global = true, default_value = "text")]
    format: Format,
    /// The same as --format json
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
    /// For Graphviz
    Dot,
}

#[derive(Subcommand)]
enum Command {
    /// Show the tree that a topology file would give. It needs no node
    Plan(Plan),
}

#[derive(Args)]
struct Plan {
    file: PathBuf,
    /// [default: the first cluster by name]
    #[arg(long, value_name = "CLUSTER")]
    source: Option<Name>,
    /// [default: every other cluster]
    #[arg(long, value_name = "CLUSTER,...", value_delimiter = ',')]
    to: Option<Vec<Name>>,
    /// Plan as if these clusters were down
    #[arg(long, value_name = "CLUSTER,...", value_delimiter = ',')]
    down: Vec<Name>,
    /// Plan as if these links were down
    #[arg(long, value_name = "A:B,...", value_delimiter = ',', value_parser = pair)]
    cut: Vec<[Name; 2]>,
}

fn pair(text: &str) -> Result<[Name; 2]> {
    let (a, b) = text.split_once(':').ok_or_else(|| anyhow::anyhow!("name two clusters, as in a:b"))?;
    Ok([a.parse()?, b.parse()?])
}

pub async fn run(admin: &AdminClient, arguments: Arguments) -> Result<()> {
    let format = if arguments.json { Format::Json } else { arguments.format };
    match (arguments.command, arguments.name) {
        (Some(Command::Plan(plan)), _) => plan.run(format),
        (None, name) => running(format, &admin.tree(&name.expect("clap requires it")).await?),
    }
}

fn print<const N: usize>(
    format: Format,
    value: &impl Serialize,
    drawing: &Drawing<'_, N>,
    footer: String,
) -> Result<()> {
    let describe =
        |_: &_| if format == Format::Dot { drawing.dot() } else { drawing.text() + "\n" + &footer + "\n" };
    output::print(output::Format { json: format == Format::Json }, value, describe)
}

pub fn warn(tree: &Tree) {
    for problem in &tree.problems {
        let _ = writeln!(std::io::stderr(), "warning: {}", problem.escape_debug());
    }
}

fn running(format: Format, status: &TreeStatus) -> Result<()> {
    let TreeStatus { stream, version, source, to, tree, health } = status;
    let cells = |cluster: &Name| {
        let Some(own) = health.get(cluster) else { return vec!["no answer".into()] };
        let parent = tree.parents.get(cluster).and_then(|parent| health.get(parent));
        let hop = parent.map_or("-".into(), |parent| size(own.lag_bytes.saturating_sub(parent.lag_bytes)));
        vec![
            word(&own.state),
            milliseconds(own.staleness_ms),
            size(own.lag_bytes),
            hop,
            size(own.history_bytes),
        ]
    };
    let header = ["CLUSTER", "PART", "STATE", "STALENESS", "LAG", "HOP LAG", "HISTORY"];
    print(
        format,
        status,
        &Drawing { source, to, tree, header, cells: &cells },
        format!("version {version} of stream {stream}"),
    )?;
    warn(tree);
    Ok(())
}

#[derive(Serialize)]
struct Planned<'a> {
    source: &'a Name,
    to: &'a [Name],
    #[serde(flatten)]
    tree: &'a Tree,
    cost: u64,
    depth: usize,
}

impl Plan {
    fn run(self, format: Format) -> Result<()> {
        let topology = topology::load(&self.file)?;
        let file = self.file.display();
        for name in self.source.iter().chain(&self.down).chain(self.cut.iter().flatten()) {
            ensure!(
                topology.clusters.contains_key(name),
                "cluster {name} is not in {file}; add it, or fix the name"
            );
        }
        let mut names = topology.clusters.keys().cloned();
        let graph = Graph::new(&topology);
        let source = self.source.or_else(|| names.next()).expect("a topology has a cluster");
        let to = self.to.unwrap_or_else(|| names.filter(|name| *name != source).collect());
        let down = topology
            .links
            .iter()
            .map(|link| link.between.clone())
            .filter(|ends| ends.iter().any(|end| self.down.contains(end)));
        let wish = Wish { down_links: down.chain(self.cut).collect(), ..Wish::new(source, to) };
        let tree = &graph.plan(&wish);
        let source = &wish.source;
        let to = &wish.to[..];

        let ends = topology
            .links
            .iter()
            .flat_map(|link| [0, 1].map(|end| (&link.between[end], &link.between[1 - end], link)));
        let links: BTreeMap<&Name, &Link> = ends
            .filter(|(child, parent, _)| tree.parents.get(child) == Some(parent))
            .map(|(child, _, link)| (child, link))
            .collect();
        let cells = |cluster: &Name| {
            let path = std::iter::successors(Some(cluster), |at| tree.parents.get(*at))
                .filter_map(|at| links.get(at));
            let delay = path.map(|link| link.delay_us as f64).sum::<f64>() / 1e3;
            links
                .get(cluster)
                .map(|link| vec![link.cost.to_string(), format!("{delay} ms")])
                .unwrap_or_default()
        };
        let cost = graph.cost(tree);
        let depth = tree.parents.keys().map(|name| tree.depth(name)).max().unwrap_or(0);
        let drawing = Drawing {
            source,
            to,
            tree,
            header: ["CLUSTER", "PART", "COST", "DELAY FROM SOURCE"],
            cells: &cells,
        };
        print(
            format,
            &Planned { source, to, tree, cost, depth },
            &drawing,
            format!("cost {cost}, depth {depth}"),
        )?;
        ensure!(tree.problems.is_empty(), "{}", tree.problems.join("\ntailcast: "));
        Ok(())
    }
}
