//! A rule set as the SQL statements that would make it again.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::holders;
use super::sets::{Enforcement, Stored};
use crate::error::Result;
use crate::pg::{names, session};

/// A string constant that shows `text` as it is.
fn dollar_quoted(word: &str, text: &str) -> String {
    let mut tag = format!("${word}");
    while text.contains(&tag) {
        tag.push('_');
    }
    format!("{tag}${text}{tag}$")
}

/// The definition. It runs under the set's settings, and leaves the session's as they were.
fn definition(set: &Stored, schema: &str) -> String {
    let path: Vec<String> = set.search_path.iter().map(|schema| names::quote(schema)).collect();
    let mut settings = set.settings.0.clone();
    settings.insert("search_path".into(), path.join(", "));

    let pairs = settings.iter().map(|(name, value)| [name, value].map(|text| names::quote_literal(text)).join(", "));
    let pairs = pairs.collect::<Vec<_>>().join(",\n        ");
    let name = names::quote_literal(&set.name);
    let rules = dollar_quoted("rules", &format!("\n{}", set.source()));

    let block = format!(
        "
DECLARE
    settings jsonb := jsonb_build_object(
        {pairs});
    previous jsonb := jsonb_object_agg(key, current_setting(key, true)) FROM jsonb_each(settings);
BEGIN
    PERFORM set_config(key, value, true) FROM jsonb_each_text(settings);
    PERFORM {schema}.aic_define({name}, {rules});
    PERFORM set_config(key, value, true) FROM jsonb_each_text(previous);
END "
    );
    format!("DO {};\n", dollar_quoted("define", &block))
}

/// The statements that define the set, enforce it and share it.
pub fn of(set: &Stored) -> Result<String> {
    let schema = names::quote(&holders::extension_schema()?);
    let name = names::quote_literal(&set.name);
    let mut source = definition(set, &schema);

    if set.enforcement != Enforcement::default() {
        let Enforcement { mode, semantics, on_tie, max_actions, validate } = &set.enforcement;
        let [mode, semantics, on_tie] = [mode.name(), semantics, on_tie].map(names::quote_literal);
        let max_actions = max_actions.map_or("NULL".into(), |most| most.to_string());
        _ = writeln!(
            source,
            "SELECT {schema}.aic_enforce({name}, {mode}, semantics => {semantics}, on_tie => {on_tie},"
        );
        _ = writeln!(source, "    max_actions => {max_actions}, validate => {validate});");
    }

    let roles: BTreeSet<String> = holders::grantees(set.holder)?.into_iter().map(session::role_name).collect();
    for role in roles.iter().map(|role| names::quote(role)) {
        _ = writeln!(source, "SELECT {schema}.aic_grant({name}, {});", names::quote_literal(&role));
    }
    Ok(source)
}
