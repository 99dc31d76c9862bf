//! What one module declares, imports and names, as read from its tokens. Tokens also show what is inside macro calls.

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet};

/// The segments of `a::b::c`.
pub type ItemPath = Vec<String>;

/// The keywords that the name of a new item follows.
const DEFINERS: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];

#[derive(Default)]
pub struct Scan {
    /// Each with its body, if that is inline.
    pub children: BTreeMap<String, Option<TokenStream>>,
    pub defined: BTreeSet<String>,
    /// The names that `use` brings in, and the modules from which it brings in all.
    pub aliases: BTreeMap<String, ItemPath>,
    pub globs: Vec<ItemPath>,
    /// The paths in its code and its private imports.
    pub named: BTreeSet<ItemPath>,
}

impl Scan {
    pub fn of(module: TokenStream) -> Self {
        let mut scan = Self::default();
        scan.read(module, true);
        scan
    }

    fn read(&mut self, tokens: TokenStream, is_top_level: bool) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        let mut is_public = false;
        while let [first, after @ ..] = rest {
            let word = word(first);
            let was_public = std::mem::replace(&mut is_public, word == "pub");
            rest = match (first, after) {
                (_, [TokenTree::Group(attribute), item @ ..]) if is_punct(first, '#') => {
                    let is_test = attribute.stream().to_string().replace(' ', "") == "cfg(test)";
                    if is_test { after_item(item) } else { item }
                }
                (_, [TokenTree::Group(scope), item @ ..])
                    if is_public && scope.delimiter() == Delimiter::Parenthesis =>
                {
                    item
                }
                (_, [next, ..]) if word == "use" && !is_punct(next, '<') => {
                    let end = after.iter().position(|token| is_punct(token, ';')).unwrap_or(after.len());
                    self.import(&after[..end], Vec::new(), was_public);
                    &after[end..]
                }
                (_, [TokenTree::Ident(name), body, later @ ..]) if word == "mod" && is_top_level => {
                    let body = if let TokenTree::Group(body) = body { Some(body.stream()) } else { None };
                    self.children.insert(name.to_string(), body);
                    later
                }
                (_, [TokenTree::Ident(name), ..]) if is_top_level && DEFINERS.contains(&&*word) => {
                    self.defined.insert(name.to_string());
                    after
                }
                (TokenTree::Group(group), _) => {
                    self.read(group.stream(), false);
                    after
                }
                (TokenTree::Ident(_), _) => {
                    let (path, later) = take_path(rest);
                    self.named.insert(path);
                    later
                }
                // A range may be followed by a path, and a lone dot only by a field or a method.
                (_, [second, later @ ..]) if is_punct(first, '.') => {
                    if matches!(second, TokenTree::Group(_)) { after } else { later }
                }
                _ => after,
            };
        }
    }

    /// Takes one branch of a `use`, which continues `path`.
    fn import(&mut self, branch: &[TokenTree], mut path: ItemPath, is_public: bool) {
        let (segments, rest) = take_path(branch);
        path.extend(segments.into_iter().filter(|segment| segment != "self"));
        let name = match rest {
            [.., TokenTree::Group(group)] => {
                let tokens: Vec<TokenTree> = group.stream().into_iter().collect();
                for branch in tokens.split(|token| is_punct(token, ',')).filter(|branch| !branch.is_empty()) {
                    self.import(branch, path.clone(), is_public);
                }
                return;
            }
            [.., TokenTree::Ident(alias)] => alias.to_string(),
            [] => path.last().cloned().unwrap_or_default(),
            _ => return self.globs.push(path),
        };
        // A trait is used without being named.
        if !is_public {
            self.named.insert(path.clone());
        }
        self.aliases.insert(name, path);
    }
}

fn word(token: &TokenTree) -> String {
    if let TokenTree::Ident(word) = token { word.to_string() } else { String::new() }
}

fn is_punct(token: &TokenTree, wanted: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == wanted)
}

fn take_path(mut tokens: &[TokenTree]) -> (ItemPath, &[TokenTree]) {
    let mut path = Vec::new();
    while let [TokenTree::Ident(segment), after @ ..] = tokens {
        path.push(segment.to_string());
        match after {
            [TokenTree::Punct(first), second, later @ ..]
                if first.as_char() == ':' && first.spacing() == Spacing::Joint && is_punct(second, ':') =>
            {
                tokens = later
            }
            _ => return (path, after),
        }
    }
    (path, tokens)
}

/// An item ends with a semicolon or a block, and a field with the end of its struct at the latest.
fn after_item(tokens: &[TokenTree]) -> &[TokenTree] {
    let is_end = |token: &TokenTree| {
        is_punct(token, ';')
            || matches!(token, TokenTree::Group(group) if group.delimiter() == Delimiter::Brace)
    };
    tokens.iter().position(is_end).map_or(&[], |end| &tokens[end + 1..])
}
