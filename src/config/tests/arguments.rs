use std::os::unix::ffi::OsStringExt;

use super::*;

fn invocation(arguments: &[&str]) -> Invocation {
    parse_arguments("herald-server".as_ref(), arguments.iter().map(OsString::from))
}

#[test]
fn help_version_and_check_are_recognised() {
    assert!(matches!(invocation(&["-h"]), Invocation::Help));
    assert!(matches!(invocation(&["--help"]), Invocation::Help));
    assert!(matches!(invocation(&["-v"]), Invocation::Version));
    assert!(matches!(invocation(&["--version"]), Invocation::Version));
    assert!(matches!(invocation(&[]), Invocation::Serve(_)));
    for arguments in [["--check-config", "a.conf"], ["a.conf", "--check-config"]] {
        let Invocation::Check(sources) = invocation(&arguments) else { panic!("{arguments:?}") };
        assert_eq!(sources.file, Some("a.conf".into()));
    }
}

#[test]
fn a_dash_means_standard_input_only_when_first_or_last() {
    let cases: [(&[&str], bool); 4] = [
        (&["-"], true),
        (&["-", "--hz", "5"], true),
        (&["a.conf", "--hz", "5", "-"], true),
        (&["--requirepass", "-", "--hz", "5"], false),
    ];
    for (arguments, expected) in cases {
        let Invocation::Serve(sources) = invocation(arguments) else { panic!("{arguments:?}") };
        assert_eq!(sources.standard_input, expected, "{arguments:?}");
    }
}

#[test]
fn options_take_every_form_that_redis_takes() {
    let cases: [(&[&str], &str, &str); 8] = [
        (&["--maxmemory 128mb", "--hz 5"], "maxmemory", "134217728"),
        (&["--bind", "127.0.0.1", "-::1"], "bind", "127.0.0.1 -::1"),
        (&["--bind", "127.0.0.1 -::1"], "bind", "127.0.0.1 -::1"),
        (&["--save"], "save", ""),
        (&["--SAVE", "--hz", "5"], "save", ""),
        (&["--save", "7", "8", "--save", "9 10"], "save", "7 8 9 10"),
        (&["--requirepass", "--save", "--hz", "5"], "requirepass", "--save"),
        (&["--requirepass", "a \"b\"\nport 1"], "requirepass", "a \"b\"\nport 1"),
    ];
    for (arguments, name, expected) in cases {
        assert_eq!(shown(&launch(arguments).unwrap(), name), expected, "{arguments:?}");
    }
}

#[test]
fn options_win_over_the_file() {
    let site = Site::new("port 1\nhz 7\nsave 5 6");
    let file = site.file();
    let arguments = [file.to_str().unwrap(), "timeout", "9", "--port", "2", "--save", "7", "8"];
    let config = launch(&arguments).unwrap();
    assert_eq!((config.port, config.hz, config.timeout), (2, 7, 9));
    assert_eq!(shown(&config, "save"), "5 6 7 8");
    assert_eq!(config.file, Some(file));
}

#[test]
fn an_argument_need_not_be_utf8() {
    let config = launch(&["--requirepass".into(), OsString::from_vec(vec![0xff, 0xfe])]).unwrap();
    assert_eq!(config.requirepass, Some(vec![0xff, 0xfe]));
}

#[test]
fn a_bad_option_is_shown_as_the_line_it_stands_for() {
    let cases: [(&[&str], &str); 5] = [
        (&["--hz"], "'hz'\nwrong number of arguments"),
        (&["--hz", "1", "2"], "'hz \"1\" \"2\"'\nwrong number of arguments"),
        (&["--hz", "--x"], "'hz \"--x\"'\nargument couldn't be parsed into an integer"),
        (&["--replicaof", "h", "p"], "'replicaof \"h\" \"p\"'\nInvalid master port"),
        (&["--sentinel", "--hz"], "'hz'\nwrong number of arguments"),
    ];
    for (arguments, expected) in cases {
        let expected = format!("Reading the command line\n>>> {expected}");
        assert_eq!(launch(arguments).err(), Some(vec![expected]));
    }
}

#[test]
fn a_password_swallowed_by_another_option_is_not_shown() {
    let problems = launch(&["--port", "--requirepass", "hunter2"]).err().unwrap();
    assert!(problems[0].contains(">>> 'port \"--requirepass (redacted)'"), "{problems:?}");
}
