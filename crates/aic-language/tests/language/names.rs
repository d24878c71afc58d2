//! Identifiers, read and written.

use aic_language::{name_chain, quote_name};
use proptest::prelude::*;

use crate::parsed;

fn chain(source: &str, at: usize) -> Vec<String> {
    name_chain(source, at).into_iter().map(|name| name.text).collect()
}

#[test]
fn only_names_that_need_it_are_quoted() {
    for name in ["orders", "_a1", "name"] {
        assert_eq!(quote_name(name), name);
    }
    for name in ["Orders", "1a", "a b", "é", "order", "out", "cost", "delete"] {
        assert_eq!(quote_name(name), format!("\"{name}\""));
    }
    assert_eq!(quote_name("a\"b"), r#""a""b""#);
}

#[test]
fn only_ascii_letters_fold() {
    assert_eq!(chain("ÄB", 0), ["Äb"]);
}

#[test]
fn a_chain_starts_exactly_at_its_offset() {
    let source = r#"é + S . /* c */ "T".c.* + 1"#;
    assert_eq!(chain(source, 5), ["s", "T", "c"]);
    assert_eq!(name_chain(source, 5)[1].span.of(source), "\"T\"");
    for at in [1, 3, 4, source.len(), source.len() + 1] {
        assert!(chain(source, at).is_empty(), "{at}");
    }
}

#[test]
fn unicode_escapes_are_decoded() {
    assert_eq!(chain(r#"U&"d\0061t\+000061\\""#, 0), [r"data\"]);
    assert_eq!(chain(r#"u&"\D83D\DE00\+01F600""#, 0), ["😀😀"]);
    assert_eq!(chain(r#"U&"d!0061" UESCAPE '!'.b"#, 0), ["da", "b"]);
    assert_eq!(parsed(r#"U&"!0061" UESCAPE '!': t"#).rules[0].name, "a");
    for bad in [r#"U&"\0000""#, r#"U&"\D83D""#, r#"U&"\+110000""#, r#"U&"a" UESCAPE '+'"#] {
        assert!(chain(bad, 0).is_empty(), "{bad}");
    }
}

proptest! {
    #[test]
    fn a_written_name_reads_back_everywhere(
        name in "\\PC{1,6}|[a-z]{1,3}|and|at|cost|end|escape|in|not|operator|out|set|uescape|update"
    ) {
        let n = quote_name(&name);
        let set = parsed(&format!("{n}: {n}.{n} {n}({n} = {n}.{n}) => UPDATE {n} SET {n} = {n}"));
        let (rule, literal) = (&set.rules[0], &set.rules[0].literals[0]);
        prop_assert_eq!(&rule.name, &name);
        prop_assert_eq!(&literal.table.name.text, &name);
        prop_assert_eq!(literal.name(), &name);
        prop_assert_eq!(&rule.actions[0].values[0].column.text, &name);
        prop_assert_eq!(chain(&set.source, literal.matches[0].value.start), [&*name, &*name]);
    }
}
