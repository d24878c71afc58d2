//! Finds references of more than one column: to a composite key, and by a type and an id.
//!
//! Names propose each of them, and a sample of the child must bear it out.

use crate::error::Result;
use crate::pg::session;
use crate::suggest::link::{Link, Scope};
use crate::suggest::naming::{self, Marker, Name};
use crate::suggest::schema::{Column, Family, Table};

/// The most types that one column is taken to name.
const MOST_TYPES: u32 = 50;

/// The links from a table to the composite keys of others.
pub fn composite<'a>(child: &'a Table, tables: &'a [Table]) -> Result<Vec<Link<'a>>> {
    let mut fitting: Vec<Link> = Vec::new();

    for parent in tables.iter().filter(|table| table.examined && table.rows > 0.0) {
        session::check_interrupts();
        for key in parent.keys().filter(|key| key.len() > 1) {
            let Some(mut link) = by_names(child, parent, &key) else { continue };

            let coverage = link.coverage()?;
            if coverage.found > 0 && coverage.reaches(0.85) {
                link.confidence *= coverage.share().max(coverage.row_share);
                fitting.push(link);
            }
        }
    }

    // The same columns refer to one table only.
    fitting.sort_by(|one, other| other.confidence.total_cmp(&one.confidence));
    let mut links: Vec<Link> = Vec::new();
    for link in fitting {
        if !links.iter().any(|known| link.pairs.iter().all(|pair| known.uses(pair.0))) {
            links.push(link);
        }
    }
    Ok(links)
}

/// Pairs each column of a key with the child's column that is named for it.
fn by_names<'a>(child: &'a Table, parent: &'a Table, key: &[usize]) -> Option<Link<'a>> {
    let is_self = child.oid == parent.oid;
    let mut pairs: Vec<(usize, usize)> = Vec::new();
    let mut names_parent = false;

    for &place in key {
        let wanted = &parent.columns[place];
        let is_identifier = wanted.words.identifies(&parent.words);
        let score = |(own_place, own): (usize, &Column)| {
            let by_name = naming::affinity(&own.words, &parent.words, &wanted.words);
            let score = match (is_identifier, is_self) {
                (true, true) if own_place == place => 0.0,
                (true, true) if naming::is_parent(&own.words) => 0.9,
                (true, _) => by_name,
                (false, _) if own.words.is_same(&wanted.words) => 0.9,
                (false, _) if own.words.resembles(&wanted.words) && by_name >= naming::PLAIN => by_name.min(0.8),
                (false, _) => 0.0,
            };
            (own_place, score)
        };

        let free = child.scalars().filter(|(own, _)| pairs.iter().all(|pair| pair.0 != *own));
        let scores = free.filter(|(_, own)| own.is_comparable_with(wanted)).map(score);
        let (own, _) =
            scores.filter(|(_, score)| *score >= naming::PLAIN).max_by(|one, other| one.1.total_cmp(&other.1))?;

        names_parent |= is_identifier;
        pairs.push((own, place));
    }

    let mut own: Vec<usize> = pairs.iter().map(|pair| pair.0).collect();
    own.sort_unstable();
    let is_own = |mut columns: Vec<usize>| {
        columns.sort_unstable();
        columns == own
    };

    let is_declared = child.foreign_keys.iter().any(|key| {
        let places = child.places(&key.numbers).unwrap_or_default();
        own.iter().all(|own| places.contains(own))
            || (key.parent == parent.oid && places.iter().all(|place| own.contains(place)))
    });
    let is_peer = child.keys().any(is_own) && !names_parent && parent.rows <= child.rows;
    let is_identity = is_self && pairs.iter().all(|pair| pair.0 == pair.1);
    if is_declared || is_peer || is_identity {
        return None;
    }

    let confidence = if names_parent { 0.97 } else { 0.85 } - if child.schema == parent.schema { 0.0 } else { 0.2 };
    Some(Link { child, parent, pairs, scope: Scope::All, confidence, reason: Some("The names agree.".into()) })
}

/// Each column of a table that holds ids, with its sibling whose values name tables.
pub fn typed_pairs(child: &Table, tables: &[Table]) -> Vec<(usize, usize)> {
    let names_tables = |column: &Column| {
        matches!(column.family, Family::Text | Family::Label)
            && column.profile.distinct <= MOST_TYPES
            && column.profile.probes.iter().any(|(value, _)| table_named(value, child, tables).is_some())
    };
    let types: Vec<(usize, &Column)> = child.scalars().filter(|(_, column)| names_tables(column)).collect();

    let pair = |(place, id): (usize, &Column)| {
        // `order_id` beside `order_type` is an order, whatever the type says.
        let names_table = tables.iter().any(|table| id.words.means(&table.words) == 1.0);
        let is_sibling = |kind: &Column| id.words.is_sibling_of(&kind.words) && !names_table;
        let is_neighbour = |own: usize, kind: &Column| {
            let are_all_tables = kind.profile.share(|value| table_named(value, child, tables).is_some()) == 1.0;
            own.abs_diff(place) == 1
                && are_all_tables
                && tables.iter().all(|table| id.words.means(&table.words) < naming::TELLING)
        };

        let others = || types.iter().filter(|(own, _)| *own != place);
        let kind = others()
            .find(|(_, kind)| is_sibling(kind))
            .or_else(|| others().find(|(own, kind)| is_neighbour(*own, kind)));
        kind.map(|(own, _)| (place, *own))
    };

    let ids = child.scalars().filter(|(place, id)| {
        id.can_identify()
            && id.words.marker == Marker::Pointer
            && !id.words.is_bare()
            && !child.is_declared_reference(*place)
    });
    ids.filter_map(pair).collect()
}

/// The table that a value such as `Post`, `Blog::Post` or `blog_posts` stands for.
fn table_named<'a>(value: &str, child: &Table, tables: &'a [Table]) -> Option<&'a Table> {
    let name = Name::of_table(value);
    let score = |table: &Table| name.means(&table.words) + if table.schema == child.schema { 0.01 } else { 0.0 };

    let best = tables.iter().filter(|table| table.examined).max_by(|one, other| score(one).total_cmp(&score(other)));
    best.filter(|table| score(table) > naming::PLAIN + 0.01)
}

/// A link for each type that the column `kind` names.
pub fn typed<'a>(child: &'a Table, (id, kind): (usize, usize), tables: &'a [Table]) -> Result<Vec<Link<'a>>> {
    let mut links = Vec::new();

    for (value, _) in &child.columns[kind].profile.probes {
        let Some(parent) = table_named(value, child, tables) else { continue };
        let [key] = parent.primary_key()[..] else { continue };
        if !child.columns[id].is_comparable_with(&parent.columns[key]) || parent.columns[key].is_array {
            continue;
        }

        let scope = Scope::Typed(kind, value.clone());
        let reason = Some("The type names the table.".into());
        let link = Link { child, parent, pairs: vec![(id, key)], scope, confidence: 0.93, reason };
        if link.coverage()?.reaches(0.75) {
            links.push(link);
        }
    }
    Ok(links)
}
