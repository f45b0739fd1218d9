//! Parses the output of `INFO`, or one line of `CLIENT LIST`, into named fields.

use std::ops::Index;

/// Parsed names and values. Indexing, as in `fields["role"]`, returns a field's value, and panics
/// if there is no such field.
#[derive(Debug)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn of_info(report: &str) -> Self {
        Self::split(report.lines().filter(|line| !line.is_empty() && !line.starts_with('#')), ':')
    }

    pub fn of_client(line: &str) -> Self {
        Self::split(line.trim_end().split(' '), '=')
    }

    fn split<'a>(fields: impl Iterator<Item = &'a str>, separator: char) -> Self {
        let split = |field: &str| match field.split_once(separator) {
            Some((name, value)) => (name.into(), value.into()),
            None => panic!("not a field: {field:?}"),
        };
        Self(fields.map(split).collect())
    }

    pub fn names(&self) -> Vec<&str> {
        self.0.iter().map(|(name, _)| name.as_str()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|field| field.0 == name).map(|field| field.1.as_str())
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> u64 {
        self[name].parse().expect("a whole number")
    }

    /// Asserts that the fields have the `expected` values, written as `db=1 flags=N`.
    #[track_caller]
    pub fn check(&self, expected: &str) {
        for (name, value) in Self::of_client(expected).0 {
            assert_eq!(self[&name], value, "field {name}");
        }
    }
}

impl Index<&str> for Fields {
    type Output = str;

    #[track_caller]
    fn index(&self, name: &str) -> &str {
        let Some(value) = self.get(name) else { panic!("no field {name} in {:?}", self.names()) };
        value
    }
}
