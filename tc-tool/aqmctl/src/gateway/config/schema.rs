// SPDX-License-Identifier: GPL-2.0

//! The file's keys, as serde reads them. A value that is checked later is `Spanned`, so that its
//! error has a line.

use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::Deserialize;
use std::{fmt, marker::PhantomData};
use toml::Spanned;

pub type Text = Spanned<String>;

/// What is read first, as a later version may have other keys.
#[derive(Deserialize)]
pub struct Header {
    pub version: Option<Spanned<toml::Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(rename = "version")]
    _version: Option<de::IgnoredAny>,
    pub history: Option<bool>,
    #[serde(default)]
    pub leases: Vec<Text>,
    #[serde(default)]
    pub names: std::collections::BTreeMap<Text, TextOr<de::IgnoredAny>>,
    #[serde(default)]
    pub interface: Vec<Spanned<Section>>,
}

/// One `[[interface]]`.
#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    rename_all = "kebab-case",
    expecting = "a section that begins with [[interface]]"
)]
pub struct Section {
    pub name: Option<Text>,
    pub upload: Option<Spanned<TextOr<Bounds>>>,
    pub download: Option<Spanned<TextOr<Bounds>>>,
    pub lan: Option<Spanned<TextOr<Vec<Text>>>>,
    pub link: Option<Text>,
    pub kind: Option<Text>,
    pub options: Option<Text>,
    pub upload_options: Option<Text>,
    pub download_options: Option<Text>,
    pub reflectors: Option<Spanned<Vec<Text>>>,
    #[serde(default)]
    pub multiqueue: bool,
    #[serde(default)]
    pub optional: bool,
    pub history: Option<bool>,
    pub subscribers: Option<Text>,
    pub network: Option<Text>,
    #[serde(default)]
    pub class: Vec<Spanned<Class>>,
}

/// One `[[interface.class]]`.
#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a section that begins with [[interface.class]]"
)]
pub struct Class {
    pub name: Option<Text>,
    pub parent: Option<Text>,
    pub weight: Option<Spanned<toml::Value>>,
    pub hosts: Option<Spanned<TextOr<Vec<Text>>>>,
    pub upload: Option<Spanned<TextOr<Guarantee>>>,
    pub download: Option<Spanned<TextOr<Guarantee>>>,
}

/// One direction of a class.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of min and max")]
pub struct Guarantee {
    pub min: Option<Text>,
    pub max: Option<Text>,
}

/// The range within which a rate is controlled.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of min, max and start")]
pub struct Bounds {
    pub min: Option<Text>,
    pub max: Option<Text>,
    pub start: Option<Text>,
}

/// Text, or a table or list in its place. `#[serde(untagged)]` would lose the spans and the errors.
pub enum TextOr<T> {
    Text(String),
    Other(T),
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for TextOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Either(PhantomData))
    }
}

struct Either<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
    type Value = TextOr<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        Ok(TextOr::Text(text.to_owned()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
        T::deserialize(MapAccessDeserializer::new(map)).map(TextOr::Other)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self::Value, A::Error> {
        T::deserialize(SeqAccessDeserializer::new(list)).map(TextOr::Other)
    }
}
