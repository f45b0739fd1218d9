//! Checks of the whole command table.

use super::command_table;
use crate::engine::table::Flag;
use crate::engine::table::syntax::parse;

#[test]
fn only_the_commands_of_a_handshake_need_no_password() {
    let rows = command_table().all_rows();
    let open: Vec<_> = rows.filter(|row| row.has(Flag::NO_AUTH)).map(|row| row.name).collect();
    assert_eq!(open, ["auth", "hello", "quit", "reset"]);
}

#[test]
fn every_row_is_documented() {
    for row in command_table().all_rows() {
        assert!(!row.since.is_empty() && row.summary.ends_with('.'), "{}", row.name);
        let takes_arguments = row.arity.unsigned_abs() as usize > row.name_len();
        if takes_arguments && row.subcommands.is_empty() {
            assert!(!parse(row.syntax).is_empty(), "{}", row.name);
        }
    }
}
