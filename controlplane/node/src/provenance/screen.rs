//! Decides which of another cluster's statements are believed.

use super::{
    rules,
    signatures::{MAX_TERMS, Signatures},
    statement::{Statement, Subject},
};
use crate::{catalog::Catalog, lock::lock, routing::Routing, security::Security, settings::Settings};
use std::{
    cmp::Ordering,
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_proto::Name;
use tailcast_schedule::recovery;
use tailcast_trust::{Actor, Denial, Signed};
use tokio::task::block_in_place;

/// Further ones are dropped without a word. An honest one comes again with its signature.
const MAX_DOUBTS: usize = 100;
/// An honest statement may arrive before its signature, or before one that it follows from.
const GRACE: Duration = Duration::from_secs(2);

/// The signatures that came in one message, not yet checked, and what each claims to be of.
type Evidence = BTreeMap<Subject, (Statement, Signed)>;

/// A statement that has not been believed so far.
struct Doubt {
    sender: Name,
    statement: Statement,
    evidence: Evidence,
    why: String,
    since: Instant,
    is_reported: bool,
}

impl Doubt {
    fn problem(&self) -> String {
        let Self { sender, statement, why, .. } = self;
        format!(
            "cluster {sender} has sent {} that is not believed, since {why}. If it is honest, correct `[security]` in \
             the config and reload; where no list is at fault, take `require_signatures` and the lists out for one reload",
            statement.describe()
        )
    }
}

pub struct Screen {
    catalog: Arc<Catalog>,
    routing: Arc<Routing>,
    settings: Arc<Settings>,
    security: Arc<Security>,
    signatures: Arc<Signatures>,
    doubts: Mutex<BTreeMap<(Name, Subject), Doubt>>,
}

impl Screen {
    pub fn new(
        catalog: Arc<Catalog>,
        routing: Arc<Routing>,
        settings: Arc<Settings>,
        security: Arc<Security>,
        signatures: Arc<Signatures>,
    ) -> Self {
        Self { catalog, routing, settings, security, signatures, doubts: Mutex::default() }
    }

    /// Those of `statements` that may be acted on. TLS has shown that they come from a node of `sender`.
    pub fn believed(
        &self,
        sender: &Name,
        mut statements: Vec<Statement>,
        signed: Vec<Signed>,
    ) -> Vec<Statement> {
        if self.security.credential().is_none() || statements.is_empty() {
            return statements;
        }
        block_in_place(|| {
            let parse = |signed: Signed| {
                let statement: Statement = serde_json::from_str(&signed.text).ok()?;
                Some((statement.subject(), (statement, signed)))
            };
            let evidence = signed.into_iter().filter_map(parse).collect();
            statements.retain(|statement| self.believes(sender, statement, &evidence));
        });
        statements
    }

    /// The same for definitions alone.
    pub fn believed_streams(
        &self,
        sender: &Name,
        streams: &[Definition],
        signed: Vec<Signed>,
    ) -> Vec<Definition> {
        let believed = self.believed(sender, streams.iter().map(Statement::from).collect(), signed);
        believed.into_iter().filter_map(Statement::into_stream).collect()
    }

    /// Those of a survey's definitions that may be acted on. Any cluster can send one, and no release that cannot sign
    /// does. So a survey is never believed on another cluster's behalf, and what is honest also comes from a neighbour.
    pub fn believed_in_survey(&self, sender: &Name, streams: &[Definition]) -> Vec<Definition> {
        let mut believed = self.believed_streams(sender, streams, Vec::new());
        believed.retain(|stream| {
            let statement = Statement::from(stream);
            let is_screened =
                self.security.credential().is_some() && self.compare_with_known(&statement).is_gt();
            let verdict =
                is_screened.then(|| self.judge(&statement, stream.source == *sender, &Evidence::new()));
            let refuse = |why: &String| self.security.audit().refusal(&denial(sender, &statement, why));
            verdict.transpose().inspect_err(refuse).is_ok()
        });
        believed
    }

    /// Looks again at those that were not believed, and returns the ones that now are. The others are reported.
    pub fn reconsider(&self) -> Vec<Statement> {
        let doubted = |doubt: &Doubt| (doubt.sender.clone(), doubt.statement.clone(), doubt.evidence.clone());
        let mut again = Vec::from_iter(lock(&self.doubts).values().map(doubted));
        again.retain(|(sender, statement, evidence)| self.believes(sender, statement, evidence));
        let mut denials = Vec::new();
        for doubt in
            lock(&self.doubts).values_mut().filter(|it| !it.is_reported && it.since.elapsed() >= GRACE)
        {
            doubt.is_reported = true;
            tracing::warn!("{}", doubt.problem());
            denials.push(denial(&doubt.sender, &doubt.statement, &doubt.why));
        }
        denials.into_iter().for_each(|denial| self.security.deny(denial));
        again.into_iter().map(|(_, statement, _)| statement).collect()
    }

    pub fn problems(&self) -> Vec<String> {
        let config = self.settings.current();
        let routes = self.routing.routes();
        let is_known = |cluster: &Name| {
            cluster == self.catalog.cluster() || routes.topology().clusters.contains_key(cluster)
        };
        let unknown = config.security.listed_clusters().filter(|(_, cluster)| !is_known(cluster)).map(|(key, cluster)| {
            format!("`security.{key}` lists cluster {cluster}, which the topology does not have; correct it, and reload")
        });
        lock(&self.doubts)
            .values()
            .filter(|doubt| doubt.is_reported)
            .map(Doubt::problem)
            .chain(unknown)
            .collect()
    }

    fn believes(&self, sender: &Name, statement: &Statement, evidence: &Evidence) -> bool {
        let subject = statement.subject();
        let age = self.compare_with_known(statement);
        let signed = evidence.get(&subject).filter(|(of, _)| age.is_ge() && of == statement);
        let signature =
            signed.and_then(|(_, signed)| Some((signed, self.signatures.signer(statement, signed)?)));
        // The cluster's own nodes have screened it already, and share its storage anyway.
        let is_screened = age.is_gt()
            && sender != self.catalog.cluster()
            && self.settings.current().security.require_signatures;
        let is_from_author = signature.is_some() || statement.author() == Some(sender);
        let key = (sender.clone(), subject);
        if is_screened && let Err(why) = self.judge(statement, is_from_author, evidence) {
            self.doubt(key, statement, evidence, why);
            return false;
        }
        lock(&self.doubts).remove(&key);
        signature.into_iter().for_each(|(signed, signer)| self.signatures.keep(statement, signed, signer));
        true
    }

    /// `Greater` if it would change something, and `Equal` if it is what the node has.
    fn compare_with_known(&self, statement: &Statement) -> Ordering {
        match statement {
            Statement::Stream(heard) => match self.catalog.get(heard.id) {
                Some(known) if Statement::from(&known) == *statement => Ordering::Equal,
                known if recovery::adopt(known.as_ref(), heard, self.catalog.cluster(), 0).is_some() => {
                    Ordering::Greater
                }
                _ => Ordering::Less,
            },
            Statement::Topology(heard) => heard.rank().cmp(&self.routing.routes().topology().rank()),
            Statement::Report(cluster, heard) => {
                Some(heard).cmp(&self.routing.reports(|other| other == cluster).get(cluster))
            }
        }
    }

    fn judge(&self, statement: &Statement, is_from_author: bool, evidence: &Evidence) -> Result<(), String> {
        let author = statement.author().ok_or("it names no cluster that has made it")?;
        if !is_from_author {
            return Err(format!("it lacks a good signature of cluster {author}"));
        }
        let config = self.settings.current();
        let heard = match statement {
            Statement::Stream(heard) => heard,
            Statement::Topology(_) => return config.security.check_topology_from(author),
            Statement::Report(..) => return Ok(()),
        };
        let here = self.catalog.cluster();
        let known = self.catalog.get(heard.id);
        if !known.as_ref().is_some_and(|known| known.name == heard.name && known.is_held_by(here)) {
            self.catalog.named(&heard.name).map_or(Ok(()), |rival| rules::check_name(heard, &rival, here))?;
        }
        // A stream's snapshots go with it.
        let Some(known) = known.or_else(|| self.catalog.get(heard.companion_id())) else { return Ok(()) };
        let earlier =
            Vec::from_iter(terms(evidence, &statement.subject()).filter_map(|(_, (of, signed))| match of {
                Statement::Stream(stream) if self.signatures.signer(of, signed).is_some() => Some(&**stream),
                _ => None,
            }));
        rules::check_promotion(&known, heard, &earlier, |cluster| {
            config.security.check_promotion_from(cluster)
        })
    }

    fn doubt(&self, key: (Name, Subject), statement: &Statement, evidence: &Evidence, why: String) {
        let mut doubts = lock(&self.doubts);
        let known = doubts.remove(&key);
        if doubts.len() < MAX_DOUBTS {
            let own = evidence.get_key_value(&key.1);
            let evidence =
                terms(evidence, &key.1).chain(own).map(|(subject, it)| (subject.clone(), it.clone()));
            let doubt = Doubt {
                sender: key.0.clone(),
                statement: statement.clone(),
                evidence: evidence.collect(),
                why,
                since: known.as_ref().map_or_else(Instant::now, |known| known.since),
                is_reported: known.is_some_and(|known| known.is_reported),
            };
            doubts.insert(key, doubt);
        }
    }
}

fn denial(sender: &Name, statement: &Statement, why: &str) -> Denial {
    Actor::default().denial(format!("pass on {}, as cluster {sender}", statement.describe()), why)
}

/// The evidence of a stream's terms before that of `subject`, oldest first.
fn terms<'a>(
    evidence: &'a Evidence,
    subject: &Subject,
) -> impl Iterator<Item = (&'a Subject, &'a (Statement, Signed))> + use<'a> {
    let range = subject.stream().map(|stream| evidence.range(Subject::first_of(stream)..subject.clone()));
    range.into_iter().flatten().take(MAX_TERMS)
}
