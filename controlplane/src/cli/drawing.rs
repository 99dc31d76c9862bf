//! A tree as text and for Graphviz.

use super::output;
use tailcast_api::Tree;
use tailcast_proto::Name;

pub struct Drawing<'a, const N: usize> {
    pub source: &'a Name,
    pub to: &'a [Name],
    pub tree: &'a Tree,
    /// The first is of the clusters' names, and the second of their parts in the tree.
    pub header: [&'static str; N],
    /// The other cells of a cluster's row.
    pub cells: &'a dyn Fn(&Name) -> Vec<String>,
}

impl<const N: usize> Drawing<'_, N> {
    fn part(&self, cluster: &Name) -> String {
        let part = match cluster {
            _ if cluster == self.source => "source",
            _ if self.to.contains(cluster) => "destination",
            _ => "relay",
        };
        let marks = [
            (self.tree.joining.contains_key(cluster), " (joining)"),
            (self.tree.down.contains(cluster), " (down)"),
        ];
        marks.into_iter().filter(|(holds, _)| *holds).fold(part.to_owned(), |part, (_, mark)| part + mark)
    }

    /// Each cluster, parents first, with the lines that lead to it.
    fn walk(&self) -> Vec<(String, &Name)> {
        let mut rows = Vec::new();
        let mut stack = vec![(String::new(), String::new(), self.source)];
        while let Some((lead, indent, cluster)) =
            stack.pop().filter(|_| rows.len() <= self.tree.parents.len())
        {
            rows.push((lead, cluster));
            for (at, child) in self.tree.children(cluster).collect::<Vec<_>>().into_iter().rev().enumerate() {
                let (fork, stem) = if at == 0 { ("└─ ", "   ") } else { ("├─ ", "│  ") };
                stack.push((format!("{indent}{fork}"), format!("{indent}{stem}"), child));
            }
        }
        rows
    }

    pub fn text(&self) -> String {
        let rows = self.walk().into_iter().map(|(lead, cluster)| {
            let mut cells =
                [format!("{lead}{cluster}"), self.part(cluster)].into_iter().chain((self.cells)(cluster));
            std::array::from_fn(|_| cells.next().unwrap_or_default())
        });
        output::headed(self.header, rows)
    }

    /// Names and cells hold nothing that Graphviz would need escaped.
    pub fn dot(&self) -> String {
        let lines = self.walk().into_iter().map(|(_, cluster)| {
            let style = if self.tree.down.contains(cluster) { "dashed" } else { "solid" };
            let node =
                format!("  \"{cluster}\" [label=\"{cluster}\\n{}\", style={style}];\n", self.part(cluster));
            let Some(parent) = self.tree.parents.get(cluster) else { return node };
            let cells = self.header[2..].iter().zip((self.cells)(cluster));
            let label: Vec<String> =
                cells.map(|(name, cell)| format!("{}: {cell}", name.to_lowercase())).collect();
            format!("{node}  \"{parent}\" -> \"{cluster}\" [label=\"{}\"];\n", label.join("\\n"))
        });
        format!("digraph tree {{\n{}}}\n", lines.collect::<String>())
    }
}
