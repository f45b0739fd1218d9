//! A row of the table of directives, and finding one by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::kinds::{Arity, Kind, Reason, Word};
use super::{Config, table};
use crate::text::words::quote;

static DIRECTIVES: LazyLock<Vec<Directive>> = LazyLock::new(table::directives);

static BY_NAME: LazyLock<HashMap<&[u8], (&str, &Directive)>> =
    LazyLock::new(|| spellings().map(|spelling| (spelling.0.as_bytes(), spelling)).collect());

/// Every directive, in the table's order.
pub fn all() -> &'static [Directive] {
    &DIRECTIVES
}

/// Every name and alias, each with its directive.
pub fn spellings() -> impl Iterator<Item = (&'static str, &'static Directive)> {
    all().iter().flat_map(|directive| {
        let names = [Some(directive.name.as_str()), directive.alias];
        names.into_iter().flatten().map(move |name| (name, directive))
    })
}

/// The table's spelling of a name or alias given in any letter case, and its directive.
pub fn find(name: &[u8]) -> Option<(&'static str, &'static Directive)> {
    BY_NAME.get(name.to_ascii_lowercase().as_slice()).copied()
}

/// Whether the directive's value must be kept out of logs and error messages.
pub fn is_sensitive(name: &[u8]) -> bool {
    find(name).is_some_and(|(_, directive)| directive.sensitive)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Support {
    ActedOn,
    WithoutEffect,
    /// Only the default is accepted. Any other value is refused with this reason.
    Refused(&'static str),
}

pub struct Directive {
    pub name: String,
    pub alias: Option<&'static str>,
    pub support: Support,
    pub immutable: bool,
    pub protected: bool,
    pub sensitive: bool,
    pub hidden: bool,
    pub cumulative: bool,
    pub setting: Box<dyn Setting>,
}

/// The options that a row of the table may list.
impl Directive {
    pub fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// The name keeps the underscores of its field.
    pub fn underscored(self) -> Self {
        Self { name: self.name.replace('-', "_"), ..self }
    }

    /// `CONFIG SET` may not change it.
    pub fn immutable(self) -> Self {
        Self { immutable: true, ..self }
    }

    /// `CONFIG SET` may change it only where `enable-protected-configs` allows.
    pub fn protected(self) -> Self {
        Self { protected: true, ..self }
    }

    pub fn sensitive(self) -> Self {
        Self { sensitive: true, ..self }
    }

    /// `CONFIG GET` shows it when named, but not for a pattern.
    pub fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    /// Each line adds to those before it, and the empty value starts afresh.
    pub fn cumulative(self) -> Self {
        Self { cumulative: true, ..self }
    }

    pub fn refused(self, reason: &'static str) -> Self {
        Self { support: Support::Refused(reason), ..self }
    }
}

impl Directive {
    pub fn new(name: &str, support: Support, setting: impl Setting + 'static) -> Self {
        Self {
            name: name.replace('_', "-"),
            alias: None,
            support,
            immutable: false,
            protected: false,
            sensitive: false,
            hidden: false,
            cumulative: false,
            setting: Box::new(setting),
        }
    }

    /// Takes the value from a line of a file, where a cumulative directive's first line replaces
    /// the default and later ones add to it.
    pub fn add(&'static self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        if config.given.insert(&self.name) && self.cumulative {
            self.setting.set(config, &[Word::new()])?;
        }
        let Support::Refused(reason) = self.support else { return self.setting.set(config, words) };
        let mut trial = Config::default();
        let default = self.setting.show(&trial);
        self.setting.set(&mut trial, words)?;
        if self.setting.show(&trial) == default { Ok(()) } else { Err(reason.into()) }
    }

    /// Takes the whole value, whatever was given before.
    pub fn replace(&'static self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        config.given.remove(self.name.as_str());
        self.add(config, words)
    }

    /// The lines of a config file that give this directive its value in `config`.
    pub fn lines(&self, config: &Config) -> Vec<String> {
        self.setting.write(config).iter().map(|value| format!("{} {value}", self.name)).collect()
    }
}

/// The place of one directive's value in a [`Config`]. The methods are those of [`Kind`].
pub trait Setting: Send + Sync {
    fn arity(&self) -> Arity;
    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Reason>;
    fn show(&self, config: &Config) -> Vec<u8>;
    fn write(&self, config: &Config) -> Vec<String>;
}

/// A typed field.
pub struct Field<T, K> {
    pub kind: K,
    pub get: fn(&Config) -> &T,
    pub get_mut: fn(&mut Config) -> &mut T,
}

impl<T, K: Kind<T>> Setting for Field<T, K> {
    fn arity(&self) -> Arity {
        K::ARITY
    }

    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        self.kind.read(words, (self.get_mut)(config))
    }

    fn show(&self, config: &Config) -> Vec<u8> {
        self.kind.show((self.get)(config))
    }

    fn write(&self, config: &Config) -> Vec<String> {
        self.kind.write((self.get)(config))
    }
}

/// A directive of another version of Redis or Valkey, which takes any value.
pub struct Foreign(pub &'static str);

impl Setting for Foreign {
    fn arity(&self) -> Arity {
        Arity::Any
    }

    fn set(&self, config: &mut Config, words: &[Word]) -> Result<(), Reason> {
        config.foreign.insert(self.0, words.join(&b' '));
        Ok(())
    }

    fn show(&self, config: &Config) -> Vec<u8> {
        config.foreign.get(self.0).cloned().unwrap_or_default()
    }

    fn write(&self, config: &Config) -> Vec<String> {
        config.foreign.get(self.0).map(|value| quote(value)).into_iter().collect()
    }
}

/// Turns the table into the [`Config`] struct, its defaults and the list of [`Directive`]s.
macro_rules! define_config {
    (
        $($support:ident {$(
            $(#[$doc:meta])*
            $visibility:vis $field:ident: $type:ty = $default:expr, $kind:expr
            $(, $option:ident $(($argument:expr))?)*;
        )*})*
    ) => {
        /// The value of every directive. The default is Redis's.
        #[derive(Clone)]
        pub struct Config {
            $($($(#[$doc])* $visibility $field: $type,)*)*
            /// The `rename-command` lines, in order.
            pub renamed_commands: Vec<Rename>,
            /// The `user` lines, in order.
            pub users: Vec<UserLine>,
            /// The `sentinel` lines, in order. It is `None` outside Sentinel mode.
            pub sentinel_lines: Option<Vec<SentinelLine>>,
            /// The absolute path of the config file.
            pub file: Option<PathBuf>,
            /// The working directory at start-up, where a file's relative paths begin.
            pub(super) launch_dir: PathBuf,
            /// The names of the directives that the user set.
            pub(super) given: BTreeSet<&'static str>,
            pub(super) foreign: BTreeMap<&'static str, Word>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($($field: $default,)*)*
                    renamed_commands: Vec::new(),
                    users: Vec::new(),
                    sentinel_lines: None,
                    file: None,
                    launch_dir: working_directory(),
                    given: BTreeSet::new(),
                    foreign: BTreeMap::new(),
                }
            }
        }

        fn typed_directives() -> Vec<Directive> {
            vec![$($(
                Directive::new(stringify!($field), Support::$support, Field::<$type, _> {
                    kind: $kind,
                    get: |config| &config.$field,
                    get_mut: |config| &mut config.$field,
                })$(.$option($($argument)?))*,
            )*)*]
        }
    };
}
pub(super) use define_config;
