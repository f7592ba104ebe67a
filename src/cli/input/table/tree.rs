//! Any JSON, with its keys in order and the line of each object.

use std::fmt;

use serde::de::{MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::input::Problem;
use crate::input::document::{from_json, json_object_lines};
use crate::time::could_mark_thousands;

pub(super) enum Node {
    /// A string, a number or a Boolean. Null is empty.
    Text(String),
    List(Vec<Node>),
    Object(Object),
}

pub(super) struct Object {
    pub line: usize,
    /// With any keys that repeat.
    pub entries: Vec<(String, Node)>,
}

impl Node {
    pub(super) fn parse(text: &str) -> Result<Self, Problem> {
        let mut root: Self = from_json(text)?;
        root.place(&mut json_object_lines(text, |_| true).into_iter());
        Ok(root)
    }

    fn place(&mut self, lines: &mut impl Iterator<Item = usize>) {
        match self {
            Self::Text(_) => {}
            Self::List(items) => items.iter_mut().for_each(|item| item.place(lines)),
            Self::Object(Object { line, entries }) => {
                *line = lines.next().unwrap_or(1);
                entries.iter_mut().for_each(|(_, value)| value.place(lines));
            }
        }
    }

    pub(super) fn object(&self) -> Option<&Object> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    /// As a table would have it.
    pub(super) fn cell(&self) -> String {
        let (open, parts, close): (char, Vec<String>, char) = match self {
            Self::Text(text) => return text.clone(),
            Self::List(items) => ('[', items.iter().map(Self::cell).collect(), ']'),
            Self::Object(Object { entries, .. }) => {
                let entry = |(key, value): &(String, Self)| format!("{key}: {}", value.cell());
                ('{', entries.iter().map(entry).collect(), '}')
            }
        };
        format!("{open}{}{close}", parts.join(", "))
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Any)
    }
}

struct Any;

impl<'de> Visitor<'de> for Any {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Text(String::new()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(Node::Text(value.to_string()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(Node::Text(value.to_string()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Text(value.to_string()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        let text: String = format!("{value:?}");
        // The zero rules out a point that marks thousands.
        Ok(Node::Text(if could_mark_thousands(&text, '.') { text + "0" } else { text }))
    }

    fn visit_str<E>(self, text: &str) -> Result<Node, E> {
        Ok(Node::Text(text.into()))
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<Node, S::Error> {
        let items = std::iter::from_fn(|| items.next_element().transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Node, M::Error> {
        let entries = std::iter::from_fn(|| map.next_entry().transpose());
        Ok(Node::Object(Object { line: 1, entries: entries.collect::<Result<_, _>>()? }))
    }
}
