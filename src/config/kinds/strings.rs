//! String config values: names, paths and passwords.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::{Kind, Reason, Word, only};
use crate::config::files::describe;
use crate::text::words::quote;

/// An optional string of arbitrary bytes. The empty string means that the value is unset.
pub struct Bytes;

impl Kind<Option<Vec<u8>>> for Bytes {
    fn read(&self, words: &[Word], value: &mut Option<Vec<u8>>) -> Result<(), Reason> {
        let word = only(words)?;
        *value = (!word.is_empty()).then(|| word.into());
        Ok(())
    }

    fn show(&self, value: &Option<Vec<u8>>) -> Vec<u8> {
        value.clone().unwrap_or_default()
    }

    fn write(&self, value: &Option<Vec<u8>>) -> Vec<String> {
        vec![quote(&self.show(value))]
    }
}

/// A field type that can store a [`Text`] value.
pub trait Textual: Sized {
    fn from_bytes(bytes: &[u8]) -> Result<Self, Reason>;
    fn to_bytes(&self) -> &[u8];
}

impl Textual for Word {
    fn from_bytes(bytes: &[u8]) -> Result<Self, Reason> {
        Ok(bytes.into())
    }

    fn to_bytes(&self) -> &[u8] {
        self
    }
}

impl Textual for String {
    fn from_bytes(bytes: &[u8]) -> Result<Self, Reason> {
        Ok(str::from_utf8(bytes).map_err(|_| "argument must be valid UTF-8")?.into())
    }

    fn to_bytes(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl Textual for Option<PathBuf> {
    fn from_bytes(bytes: &[u8]) -> Result<Self, Reason> {
        Ok((!bytes.is_empty()).then(|| OsStr::from_bytes(bytes).into()))
    }

    fn to_bytes(&self) -> &[u8] {
        self.as_ref().map_or(&[], |path| path.as_os_str().as_bytes())
    }
}

/// A string without NUL bytes, so that it can be passed to the operating system.
pub struct Text;

impl<T: Textual> Kind<T> for Text {
    fn read(&self, words: &[Word], value: &mut T) -> Result<(), Reason> {
        let word = only(words)?;
        if word.contains(&0) {
            return Err("argument must not contain a NUL byte".into());
        }
        *value = T::from_bytes(word)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_bytes().into()
    }

    fn write(&self, value: &T) -> Vec<String> {
        vec![quote(value.to_bytes())]
    }
}

/// A [`Text`] value that must also pass the given function from [`checks`](super::checks).
pub struct Checked(pub fn(&[u8]) -> Result<(), Reason>);

impl Kind<Word> for Checked {
    fn read(&self, words: &[Word], value: &mut Word) -> Result<(), Reason> {
        self.0(only(words)?)?;
        Text.read(words, value)
    }

    fn show(&self, value: &Word) -> Vec<u8> {
        Text.show(value)
    }

    fn write(&self, value: &Word) -> Vec<String> {
        Text.write(value)
    }
}

/// The path of a directory that the server can enter. As with `chdir`, a relative path is resolved
/// against the directive's previous value.
pub struct Directory;

impl Kind<PathBuf> for Directory {
    fn read(&self, words: &[Word], value: &mut PathBuf) -> Result<(), Reason> {
        let mut path: Option<PathBuf> = None;
        Text.read(words, &mut path)?;
        let path = value.join(path.ok_or("No such file or directory")?);
        // Looking up `<path>/.` fails in the same cases as `chdir`, but does not change directory.
        let entered = fs::metadata(path.join(".")).and_then(|_| path.canonicalize());
        *value = entered.map_err(|error| describe(&error))?;
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().into()
    }

    fn write(&self, value: &PathBuf) -> Vec<String> {
        vec![quote(&self.show(value))]
    }
}
