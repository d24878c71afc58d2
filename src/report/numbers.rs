//! Numbers for people to read.

/// With a comma between thousands.
pub fn number(value: impl Into<i128>) -> String {
    let digits = value.into().to_string();
    let mut text = String::new();

    for (at, digit) in digits.chars().enumerate() {
        if text.ends_with(|last: char| last.is_ascii_digit()) && (digits.len() - at).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// A share that never rounds to none or to all.
pub fn percent(some: i64, all: i64) -> String {
    let share = 100.0 * some as f64 / all.max(1) as f64;

    if some > 0 && share < 0.1 {
        "under 0.1%".into()
    } else if some < all && share > 99.9 {
        "over 99.9%".into()
    } else {
        format!("{}%", format!("{share:.1}").trim_end_matches(".0"))
    }
}

/// `1 row`, or `1,200 rows`.
pub fn counted(count: i64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}
