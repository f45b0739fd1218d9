//! Tests of loading and saving the config file's `sentinel` lines.

use super::{directives, start_from};

const ID: &str = "0123456789012345678901234567890123456789";

#[test]
fn what_is_saved_loads_again_in_any_order() {
    let mut file = directives(&format!(
        "myid {ID}\ncurrent-epoch 9\ndeny-scripts-reconfig no\nresolve-hostnames yes\n\
         announce-hostnames yes\nannounce-ip me.local\nannounce-port 7\nsentinel-user u\n\
         sentinel-pass \"p \\xff\"\nmonitor \"a b\" db.local 6379 2\n\
         down-after-milliseconds \"a b\" 5\nfailover-timeout \"a b\" 6\nparallel-syncs \"a b\" 7\n\
         master-reboot-down-after-period \"a b\" 8\nnotification-script \"a b\" bin/sh\n\
         client-reconfig-script \"a b\" /bin/true\nauth-user \"a b\" v\nauth-pass \"a b\" q\n\
         rename-command \"a b\" CONFIG x\nconfig-epoch \"a b\" 3\nleader-epoch \"a b\" 4\n\
         known-replica \"a b\" ::1 6380\nknown-sentinel \"a b\" 10.0.0.1 26379 other"
    ));
    let expected = file.clone();
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..50 {
        let (sentinel, problems) = start_from(&file, 0);
        assert_eq!((sentinel.directives(), problems), (expected.clone(), Vec::new()));
        rng.shuffle(&mut file);
    }
}

#[test]
fn the_current_epoch_is_never_behind_a_saved_vote() {
    let (sentinel, _) = start_from(&directives("monitor m ::1 1 1\nleader-epoch m 4"), 0);
    assert_eq!(sentinel.shared.current_epoch, 4);
}

#[test]
fn old_spellings_and_repeated_members_are_accepted() {
    let lines =
        "MONITOR m ::1 1 1\nknown-slave m ::1 2\nknown-replica m ::1 2\nknown-sentinel m ::1 3";
    let (sentinel, problems) = start_from(&directives(lines), 0);
    let group = sentinel.group(b"m").unwrap();
    assert_eq!((group.replicas().len(), group.peers().len(), problems), (1, 0, Vec::new()));
}

#[test]
fn a_bad_line_is_refused_with_its_reason() {
    for (line, reason) in [
        ("monitor m ::1 2 1", "Duplicate master name."),
        ("monitor n ::1 2 0", "Quorum must be 1 or greater."),
        ("monitor n ::1 65536 1", "Invalid port number."),
        ("monitor n db.local 1 1", "Can't resolve instance hostname."),
        ("monitor n ::1 1", "Unrecognized sentinel configuration statement."),
        ("quorum m 1", "Unrecognized sentinel configuration statement."),
        ("nonsense", "Unrecognized sentinel configuration statement."),
        ("auth-pass n p", "No such master with specified name."),
        ("myid short", "Malformed Sentinel id in myid option."),
        ("down-after-milliseconds m 0", "Invalid value: expected milliseconds"),
        ("failover-timeout m 9223372036854775807", "Invalid value: expected milliseconds"),
        ("current-epoch -1", "Invalid value: expected an epoch"),
        ("resolve-hostnames maybe", "Invalid value: expected yes or no"),
        ("notification-script m /etc", "Notification script seems non existing"),
    ] {
        let (_, problems) = start_from(&directives(&format!("monitor m ::1 1 1\n{line}")), 0);
        assert!(problems.len() == 1 && problems[0].starts_with(reason), "{line}: {problems:?}");
    }
}
