//! Finds the links between tables, where no foreign key states them.
//!
//! A column gets one parent at most, besides any that it shares in a composite key. Declared keys
//! come first, then keys of several columns, then names, and last the values alone.

pub mod chance;
mod compound;
mod guess;
mod named;
mod nameless;

use rustc_hash::FxHashSet;

use super::link::{self, Link};
use super::naming::{self, Marker};
use super::progress::Progress;
use super::schema::Table;
use guess::{Guess, Site};

/// The values with which a nameless column is first tried against each key.
const FIRST_PROBES: usize = 6;

/// Columns, each by its table's OID and its place.
type Columns = FxHashSet<(u32, usize)>;

/// The declared links, and those that the data shows.
pub fn find<'a>(tables: &'a [Table], progress: &mut Progress) -> Vec<Link<'a>> {
    let declared = tables.iter().flat_map(|table| link::declared(table, tables));
    let mut links: Vec<Link> = declared.map(|(_, link)| link).collect();

    let mut taken = add_compound(tables, &mut links, progress);
    taken.extend(accounted_for(tables, &links));

    let sites = || tables.iter().filter(|table| table.examined).flat_map(sites_of);
    let keys: Vec<Site> = sites().filter(|&site| is_key(site)).collect();
    let children: Vec<Site> =
        sites().filter(|&site| may_refer(site) && !taken.contains(&(site.table.oid, site.place))).collect();

    let open = add_named(&children, &keys, &mut links, progress);
    add_nameless(&open, &keys, &mut links, progress);
    links
}

/// Adds the links of several columns. Returns the columns of all type and id pairs, linked or not.
fn add_compound<'a>(tables: &'a [Table], links: &mut Vec<Link<'a>>, progress: &mut Progress) -> Columns {
    let examined = || tables.iter().filter(|table| table.examined);
    let mut typed = Columns::default();

    progress.start("trying keys of several columns", examined().count());
    for table in examined() {
        let pairs = compound::typed_pairs(table, tables);
        typed.extend(pairs.iter().flat_map(|&(id, kind)| [(table.oid, id), (table.oid, kind)]));

        let search = || {
            let mut found = compound::composite(table, tables)?;
            for &pair in &pairs {
                found.extend(compound::typed(table, pair, tables)?);
            }
            Ok(found)
        };
        links.extend(progress.step(table, search).unwrap_or_default());
    }
    typed
}

/// The columns that have their parent. The tenant of a composite key may still have a table of its own.
fn accounted_for(tables: &[Table], links: &[Link]) -> Columns {
    let mut columns = Columns::default();

    for link in links {
        let names_parent = |pair: &&(usize, usize)| link.parent.columns[pair.1].words.identifies(&link.parent.words);
        columns.extend(link.pairs.iter().filter(names_parent).map(|pair| (link.child.oid, pair.0)));
    }

    // The caller may have no right to the parent, so that there is no link.
    for table in tables {
        let single = table.foreign_keys.iter().filter(|key| key.numbers.len() == 1);
        columns.extend(single.filter_map(|key| table.places(&key.numbers)).map(|places| (table.oid, places[0])));
    }
    columns
}

/// Adds the links that names tell of. Returns the columns whose values may still tell.
fn add_named<'a>(
    children: &[Site<'a>],
    keys: &[Site<'a>],
    links: &mut Vec<Link<'a>>,
    progress: &mut Progress,
) -> Vec<Site<'a>> {
    let mut all: Vec<Vec<Guess>> = children.iter().map(|&child| named::guesses(child, keys)).collect();
    guess::look_up(&mut all, usize::MAX, progress);
    links.extend(all.iter().filter_map(|guesses| named::choose(guesses)));

    let linked: Columns =
        links.iter().flat_map(|link| link.pairs.iter().map(|pair| (link.child.oid, pair.0))).collect();
    let is_open = |(child, guesses): &(&Site, &Vec<Guess>)| {
        // A name that spells out a table is not given to another because the values fit that one.
        let is_plain = guesses.iter().any(|guess| guess.affinity >= naming::PLAIN);
        !is_plain && !linked.contains(&(child.table.oid, child.place)) && child.column().profile.distinct >= 2
    };
    children.iter().zip(&all).filter(is_open).map(|(&child, _)| child).collect()
}

/// Adds the links that values alone tell of.
fn add_nameless<'a>(children: &[Site<'a>], keys: &[Site<'a>], links: &mut Vec<Link<'a>>, progress: &mut Progress) {
    let mut all: Vec<Vec<Guess>> = children.iter().map(|&child| nameless::guesses(child, keys)).collect();

    guess::look_up(&mut all, FIRST_PROBES, progress);
    for guesses in &mut all {
        guesses.retain(|guess| 2 * guess.coverage.found as usize >= FIRST_PROBES.min(guess.coverage.tried as usize));
    }
    guess::look_up(&mut all, usize::MAX, progress);

    let across = links.iter().filter(|link| link.child.oid != link.parent.oid);
    let connected = across.flat_map(|link| [link.child.oid, link.parent.oid]).collect();
    links.extend(all.iter().filter_map(|guesses| nameless::choose(guesses, keys, &connected)));
}

fn sites_of(table: &Table) -> impl Iterator<Item = Site<'_>> {
    (0..table.columns.len()).map(move |place| Site { table, place }).filter(|site| site.column().can_identify())
}

/// Whether a column is a key by an index, or by its name and its values.
fn is_key(site: Site) -> bool {
    let (table, column) = (site.table, site.column());
    let leads_keyless_table = site.place == 0 && table.indexes.is_empty() && column.words.marker != Marker::None;
    let seems_key = (site.is_own_identifier() || leads_keyless_table) && column.profile.is_nearly_unique();

    !column.is_array && (table.is_key(site.place) || seems_key)
}

fn may_refer(site: Site) -> bool {
    let words = &site.column().words;
    // `role_id` in `user_roles` names the table's last word, and is no identifier of its rows.
    let is_identifier = site.is_own_identifier()
        && (words.is_bare() && site.column().profile.is_nearly_unique() || words.means(&site.table.words) == 1.0);

    !is_identifier
}
