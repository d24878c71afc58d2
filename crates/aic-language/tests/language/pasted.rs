//! Rule text as editors save it and as documents mangle it.

use crate::{outline, refused, refused_at, wording};

const CLEAN: &str = "-- Größen\nr: größen g, NOT t(id = g.id)\n  WHERE g.x > 0 => DELETE g;\n";

#[test]
fn byte_order_marks_are_harmless() {
    for mark in ["\u{feff}", "ï»¿"] {
        assert_eq!(outline(&format!("{mark}{CLEAN}")), outline(CLEAN));
        assert_eq!(outline(&format!("{mark}t;\n{mark}u")), outline("t; u"), "joined files");
    }
    assert_eq!(refused("\u{feff}t ?").place.column, 3);
}

#[test]
fn line_ends_are_harmless() {
    for end in ["\r\n", "\r"] {
        assert_eq!(outline(&CLEAN.replace('\n', end)), outline(CLEAN));
    }
}

#[test]
fn unusual_spaces_become_plain_even_inside_expressions() {
    for space in ["\u{a0}", "Â\u{a0}", "\u{202f}", "\u{200b}", "\u{2003}", "\u{2009}", "\u{3000}"] {
        assert_eq!(outline(&CLEAN.replace(' ', space)), outline(CLEAN), "{space:?}");
    }
}

#[test]
fn a_dos_end_of_file_mark_is_named_by_its_code() {
    assert!(wording(&refused_at("t;\n▸\u{1a}")).contains("U+001A"));
}

#[test]
fn strings_quoted_names_and_comments_keep_every_character() {
    let sql = "\"a\u{a0}–\" = '“\u{feff}\u{a0}→”' /* it’s */ || $$’$$";
    assert_eq!(outline(&format!("t WHERE {sql}")), format!("rule_1: t if {{{sql}}}"));
}

#[test]
fn typography_is_named_as_the_cause() {
    for (text, cause) in [
        ("t WHERE a = ▸‘x’", "typographic quote"),
        ("t WHERE (a = ▸„x“)", "typographic quote"),
        ("▸“Orders” o", "typographic quote"),
        ("t WHERE a = ▸'x’;", "typographic quote"),
        ("t WHERE a▸–1 > 0", "typographic dash"),
        ("t WHERE a > ▸−1", "typographic dash"),
        ("t; ▸— a comment", "typographic dash"),
        ("t ▸⇒ DELETE t", "typographic arrow"),
        ("t WHERE a ▸→ DELETE t", "typographic arrow"),
        ("IN t ▸← IN u", "typographic arrow"),
        ("t WHERE a = ▸â€˜xâ€™", "wrong encoding"),
        ("t WHERE a = ▸\u{91}x\u{92}", "wrong encoding"),
    ] {
        let error = refused_at(text);
        assert!(wording(&error).contains(cause), "{text}\n{error:#?}");
    }
}

#[test]
fn utf16_is_named_as_the_cause() {
    for text in ["ÿþt", "þÿ", "t\0;\0", "\0t\0;"] {
        assert!(refused(text).message.contains("UTF-16"), "{text:?}");
    }
}
