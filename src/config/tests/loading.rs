use super::*;
use crate::config::kinds::OutputLimits;

#[test]
fn the_example_stays_on_loopback_and_in_the_foreground() {
    let config = launch(&[concat!(env!("CARGO_MANIFEST_DIR"), "/redis.conf.example")]).unwrap();
    assert_eq!(config.bind, ["127.0.0.1", "-::1"]);
    assert!(config.protected_mode && !config.daemonize);
    assert_eq!(config.ignored_directives(), [""; 0]);
    assert_eq!((config.logfile, config.pidfile, config.unixsocket), (None, None, None));
}

#[test]
fn lines_fill_the_typed_fields() {
    let config = Site::new(
        "  PORT\t7000\nloglevel WARNING\nunixsocket '/tmp/a b'\nunixsocketperm 0770\nhz 9999\n\
         requirepass \"a\\x00\\xff\"\nproto-max-bulk-len 2M\nsyslog-facility local3\nbind \"\"\n\
         client-output-buffer-limit slave 1kb 1k 5\nenable-debug-command local\n",
    )
    .config();
    assert_eq!((config.port, config.hz, config.unixsocketperm), (7000, 500, 0o770));
    assert_eq!((config.loglevel, config.enable_debug_command), (LogLevel::Warning, Guard::Local));
    assert_eq!(config.unixsocket, Some("/tmp/a b".into()));
    assert_eq!(config.requirepass, Some(b"a\0\xff".into()));
    assert_eq!((config.proto_max_bulk_len, config.syslog_facility), (2_000_000, libc::LOG_LOCAL3));
    assert!(config.bind.is_empty());
    let replica = OutputLimit { hard: 1024, soft: 1000, soft_seconds: 5 };
    assert_eq!(config.client_output_buffer_limit, OutputLimits { replica, ..Default::default() });
}

#[test]
fn save_lines_add_up_until_an_empty_one() {
    assert_eq!(shown(&Site::new("").config(), "save"), "3600 1 300 100 60 10000");
    assert_eq!(shown(&Site::new("save 1 2\nsave 3 4 5 6").config(), "save"), "1 2 3 4 5 6");
    assert_eq!(shown(&Site::new("save 1 2\nsave ''\nsave 3 4").config(), "save"), "3 4");
}

#[test]
fn every_encoding_reads_as_the_clean_file() {
    let clean = "# café\nport 7000\nrequirepass \"é\"\n";
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let variants = [
        clean.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        utf16(clean, u16::to_be_bytes),
        [b"# caf\xe9 \" \0\n", clean.as_bytes()].concat(),
        marked.repeat(2).into(),
    ];
    for variant in variants {
        let config = Site::new(&variant).config();
        assert_eq!((config.port, config.requirepass), (7000, Some("é".into())), "{variant:?}");
    }
}

#[test]
fn an_unreadable_file_is_refused_with_the_cause() {
    let cause = |path: PathBuf| launch(&[path]).err().unwrap().concat();
    let site = Site::new(b"\xff\xfep\0o");
    assert!(cause(site.file()).ends_with("not valid UTF-16; save it as UTF-8"));
    assert!(cause(site.root().join("absent")).ends_with("absent': No such file or directory"));
    assert!(cause(site.root()).ends_with("Is a directory"));
    assert!(cause("/dev/zero".into()).ends_with("larger than 16 MB"));
}

#[test]
fn every_problem_is_reported_with_its_place() {
    let site = Site::new("# comment\nmaxclents 5\nport 70000\nbind \"a\nport 1 2\n");
    let at = |line, rest| {
        let path = site.file();
        format!("Reading the configuration file, at line {line} of {}\n>>> {rest}", path.display())
    };
    let typo = "'maxclents 5'\nBad directive or wrong number of arguments\n\
                Did you mean 'maxclients'?";
    let expected = [
        at(2, typo),
        at(3, "'port 70000'\nargument must be between 0 and 65535 inclusive"),
        at(4, "'bind \"a'\nUnbalanced quotes in configuration line"),
        at(5, "'port 1 2'\nwrong number of arguments"),
    ];
    assert_eq!(site.problems(), expected);
}

#[test]
fn a_flood_of_problems_is_cut_short() {
    let problems = Site::new("port\n".repeat(5000)).problems();
    assert_eq!(problems.len(), 101);
    assert_eq!(problems[100], "Too many problems; the rest was not read");
}

#[test]
fn a_problem_shows_no_password_and_no_control_character() {
    let lines = [
        "requirepass hunter2 extra",
        "requirepass \"hunter2",
        "RequirePas hunter2",
        "requirepass=hunter2",
        "requirepass\u{a0}hunter2",
        "password hunter2",
        "masterauth a hunter2",
        "tls-key-file-pass hunter2 extra",
        "user alice on \">hunter2",
        "sentinel auth-pass primary hunter2",
        "rename-command CONFIG hunter2 extra",
        "port 1 requirepass hunter2",
        "port \u{1b}[2J",
    ];
    for line in lines {
        let problem = Site::new(line).problems().concat();
        assert!(!problem.contains("hunter2") && !problem.contains('\u{1b}'), "{problem}");
    }
}

#[test]
fn what_would_lose_data_or_security_is_refused() {
    let lines = ["loadmodule /a.so", "cluster-databases 2"];
    for line in lines {
        assert!(Site::new(line).problems().concat().contains("\nHerald does not"), "{line}");
    }
}

#[test]
fn the_harmless_forms_of_refused_directives_are_accepted() {
    let site = Site::new(
        "appendonly no\ntls-port 0\naclfile ''\nreplicaof NO ONE\ncluster-enabled no\n\
         user default on nopass sanitize-payload ~* &* +@all",
    );
    assert_eq!(settings(&site.config()), settings(&Config::default()));
    assert_eq!(site.config().ignored_directives(), [""; 0]);
}

#[test]
fn directives_without_effect_are_named_once() {
    let site = Site::new("port 1\nsave 1 1\nsave 2 2\nvm-enabled a b\nslave-lazy-flush no");
    assert_eq!(site.config().ignored_directives(), ["replica-lazy-flush", "vm-enabled"]);
}

#[test]
fn renames_keep_their_order_and_place() {
    let site = Site::new("rename-command a b\nRENAME-COMMAND b ''");
    let renames = site.config().renamed_commands;
    let pairs: Vec<_> = renames.iter().map(|rename| (&rename.from[..], &rename.to[..])).collect();
    assert_eq!(pairs, [(&b"a"[..], &b"b"[..]), (b"b", b"")]);
    assert_eq!(renames[1].origin.to_string(), format!("line 2 of {}", site.file().display()));
}

#[test]
fn wildcard_includes_are_read_in_order_from_the_latest_dir() {
    let site = Site::entered("dir etc\ninclude */[!x]*.conf\ninclude none/*\ninclude /dev/null");
    site.write("etc/d/b.conf", "save 2 2");
    site.write("etc/d/a.conf", "save 1 1");
    site.write("etc/d/.hidden.conf", "save 3 3");
    site.write("etc/d/x.conf", "save 4 4");
    let before = std::env::current_dir().unwrap();
    assert_eq!(shown(&site.config(), "save"), "1 1 2 2");
    assert_eq!(site.config().dir, site.root().join("etc"));
    assert_eq!(std::env::current_dir().unwrap(), before);
}

#[test]
fn dir_must_be_a_directory() {
    let problems = Site::entered("dir redis.conf\ndir absent").problems();
    assert!(problems[0].ends_with("\nNot a directory"), "{problems:?}");
    assert!(problems[1].ends_with("\nNo such file or directory"), "{problems:?}");
}

#[test]
fn a_problem_in_an_included_file_names_that_file() {
    let site = Site::entered("include other.conf\ninclude absent.conf");
    site.write("other.conf", "\nport x");
    let problems = site.problems();
    assert!(problems[0].contains(&format!("line 2 of {}/other.conf", site.root().display())));
    assert!(problems[1].ends_with("absent.conf': No such file or directory"), "{problems:?}");
}

#[test]
fn runaway_includes_are_refused() {
    assert!(Site::entered("include *.conf").problems()[0].ends_with("includes itself"));
    assert!(Site::entered("include /dev/zero").problems()[0].ends_with("not a regular file"));

    let chain = |depth: usize, width: usize| {
        let site = Site::entered("include 1");
        for level in 1..depth {
            site.write(&level.to_string(), format!("include {}\n", level + 1).repeat(width));
        }
        site.write(&depth.to_string(), "port 1");
        site
    };
    assert_eq!(chain(16, 1).config().port, 1);
    assert!(chain(17, 1).problems()[0].ends_with("nested more than 16 deep"));
    assert!(chain(16, 10).problems()[0].ends_with("more than 10000 files or 16 MB"));
}
