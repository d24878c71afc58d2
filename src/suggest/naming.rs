//! What names say. Pure.
//!
//! It knows conventions (`customer_id`, `CustomerID`, `o_custkey`, `id_cliente`) and a few English
//! words for roles that any schema has. It knows no table or column of any particular schema.

/// Words that make a name an identifier of something.
const POINTERS: &[&str] = &["id", "ids", "uuid", "uuids", "guid", "uid", "key", "keys", "fk", "pk", "sk", "ref"];
/// Words that may do so too, or may just number or classify a row.
const NUMBERINGS: &[&str] = &["code", "codes", "cd", "no", "nr", "num", "number"];
/// The endings of `created_by` and the like.
const PREPOSITIONS: &[&str] = &["by", "to", "of", "via", "for", "from"];
/// Identifiers that people choose or are given.
const HANDLES: &[&str] = &["email", "mail", "username", "login", "handle", "slug", "sku", "token", "serial", "barcode"];
const PERSONAL: &[&str] = &["email", "username", "login", "password", "firstname", "lastname", "surname"];
const REMOVALS: &[&str] =
    &["deleted", "removed", "discarded", "trashed", "archived", "destroyed", "delete", "deletion"];
const FLAG_WORDS: &[&str] = &["is", "was", "soft", "at", "on", "date", "time", "ts", "timestamp", "flag", "utc"];
/// Codes that neighbours share.
const PLACES: &[&str] = &["postal", "postcode", "zip"];
const TOTALS: &[&str] = &["count", "cnt", "total", "sum", "num", "n"];

/// The least [`affinity`] at which a name is evidence enough, given that the values fit.
pub const TELLING: f64 = 0.6;
/// The least [`affinity`] of a name that spells out the table or its key.
pub const PLAIN: f64 = 0.7;

/// How a column's name ends or starts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Marker {
    #[default]
    None,
    Pointer,
    Numbering,
    Preposition,
}

/// The name of a table or a column, taken apart.
#[derive(Default)]
pub struct Name {
    words: Vec<String>,
    /// The words run together.
    whole: String,
    pub marker: Marker,
    /// The stem of the name less its marker, then that of each shorter ending of whole words.
    tails: Vec<String>,
    /// The stem of the first word.
    head: String,
    /// The prefix of all columns of a table, by which other tables may call it.
    prefix: Option<String>,
}

/// The lower-case words of `snake_case`, `camelCase` and the like. A run of digits is a word.
fn words(name: &str) -> Vec<String> {
    let letters: Vec<char> = name.chars().collect();
    let mut words: Vec<String> = Vec::new();

    for (at, &letter) in letters.iter().enumerate().filter(|(_, letter)| letter.is_alphanumeric()) {
        let before = at.checked_sub(1).map_or('_', |before| letters[before]);
        let ends_acronym = letters.get(at + 1..at + 3).is_some_and(|next| next.iter().all(|c| c.is_lowercase()));
        let starts_word = !before.is_alphanumeric()
            || before.is_numeric() != letter.is_numeric()
            || (letter.is_uppercase() && (before.is_lowercase() || ends_acronym));

        match words.last_mut() {
            Some(word) if !starts_word => word.extend(letter.to_lowercase()),
            _ => words.push(letter.to_lowercase().collect()),
        }
    }
    words
}

/// What the singular and the plural of a word share.
fn stem(word: &str) -> String {
    for (plural, singular) in [("people", "person"), ("children", "child"), ("ves", "f"), ("ve", "f")] {
        if let Some(start) = word.strip_suffix(plural) {
            return format!("{start}{singular}");
        }
    }

    let bare = Some(word.trim_end_matches(['s', 'e'])).filter(|bare| bare.len() >= 2).unwrap_or(word);
    bare.strip_suffix('y').map_or_else(|| bare.into(), |start| format!("{start}i"))
}

/// Takes the marker off a column's words.
fn split_marker(words: &[String]) -> (Marker, Vec<String>) {
    let Some((last, start)) = words.split_last() else { return (Marker::None, Vec::new()) };
    let kinds = [(Marker::Pointer, POINTERS), (Marker::Numbering, NUMBERINGS)];

    for (marker, known) in kinds {
        if known.contains(&last.as_str()) {
            return (marker, start.to_vec());
        }
    }
    if let Some(middle) = start.iter().position(|word| word == "id").filter(|&middle| middle > 0) {
        // `user_id_2` is a user, but `user_id_count` is not.
        if PREPOSITIONS.contains(&last.as_str()) || last.len() == 1 {
            return (Marker::Pointer, words[..middle].to_vec());
        }
    }
    if !start.is_empty() && ["id", "fk", "ref"].contains(&words[0].as_str()) {
        return (Marker::Pointer, words[1..].to_vec());
    }
    if !start.is_empty() && PREPOSITIONS.contains(&last.as_str()) {
        return (Marker::Preposition, start.to_vec());
    }

    // Unquoted names lose their capitals, and with them the borders of their words.
    let glued = [
        (Marker::Pointer, &["id", "key"][..], 3),
        (Marker::Numbering, &["code", "number", "num", "no"], 3),
        (Marker::Preposition, &["by", "to", "via"], 4),
    ];
    for (marker, endings, shortest) in glued {
        let rest = endings.iter().find_map(|ending| last.strip_suffix(ending));
        if let Some(rest) = rest.filter(|rest| rest.len() >= shortest && start.is_empty()) {
            return (marker, vec![rest.into()]);
        }
    }
    (Marker::None, words.to_vec())
}

/// The names of a table and of its columns, those less a short prefix that all of them have.
pub fn of_table_and_columns<'a>(table: &str, columns: impl Iterator<Item = &'a str>) -> (Name, Vec<Name>) {
    let all: Vec<Vec<String>> = columns.map(words).collect();
    let has_prefix = |own: &Vec<String>| own.len() > 1 && own[0].len() <= 3 && own.first() == all[0].first();
    let skipped = usize::from(all.len() > 1 && all.iter().all(has_prefix));

    let name = |own: &Vec<String>| {
        let (marker, subject) = split_marker(&own[skipped..]);
        Name::new(&own[skipped..], marker, &subject)
    };
    let prefix = (skipped > 0).then(|| stem(&all[0][0]));

    (Name { prefix, ..Name::of_table(table) }, all.iter().map(name).collect())
}

impl Name {
    fn new(words: &[String], marker: Marker, subject: &[String]) -> Self {
        Self {
            words: words.to_vec(),
            whole: words.concat(),
            marker,
            tails: (0..subject.len()).map(|start| stem(&subject[start..].concat())).collect(),
            head: subject.first().map(|word| stem(word)).unwrap_or_default(),
            prefix: None,
        }
    }

    /// The name of a table, or a value that may stand for one.
    pub fn of_table(name: &str) -> Self {
        let words = words(name);
        Self::new(&words, Marker::None, &words)
    }

    fn subject(&self) -> &str {
        self.tails.first().map_or("", String::as_str)
    }

    fn has_any(&self, known: &[&str]) -> bool {
        self.words.iter().any(|word| known.contains(&word.as_str()))
    }

    /// Whether it is `id`, `code` or the like, and says no more.
    pub fn is_bare(&self) -> bool {
        self.tails.is_empty()
    }

    /// Whether two names are spelt with the same words.
    pub fn is_same(&self, other: &Self) -> bool {
        self.whole == other.whole
    }

    /// Whether one name is the other, perhaps with words before it.
    pub fn resembles(&self, other: &Self) -> bool {
        self.whole.ends_with(&other.whole) || other.whole.ends_with(&self.whole)
    }

    /// Whether two names start alike, as `owner_type` and `owner_id` do.
    pub fn is_sibling_of(&self, other: &Self) -> bool {
        !self.head.is_empty() && other.whole.starts_with(self.head.trim_end_matches('i'))
    }

    /// Whether a column of `table` with this name would identify that table's own rows.
    pub fn identifies(&self, table: &Self) -> bool {
        let is_marked = matches!(self.marker, Marker::Pointer | Marker::Numbering);
        is_marked && (self.is_bare() || table.tails.iter().any(|tail| tail == self.subject()))
    }

    /// Whether it names something like an email address or a slug.
    pub fn is_handle(&self) -> bool {
        HANDLES.iter().any(|handle| self.whole.ends_with(handle))
    }

    /// Whether it names the code of a place.
    pub fn is_place(&self) -> bool {
        PLACES.iter().any(|word| self.whole.contains(word))
    }

    /// Whether it suggests that the rows of its table are people.
    pub fn is_personal(&self) -> bool {
        PERSONAL.iter().any(|word| self.whole.contains(word))
    }

    /// Whether it may name a person's role, as `owner`, `author_id` and `approved_by` do.
    pub fn is_agent(&self) -> bool {
        let is_agent = |word: &str| word.len() >= 5 && ["er", "or", "ee"].iter().any(|ending| word.ends_with(ending));
        let last = self.words.iter().rfind(|word| !POINTERS.contains(&word.as_str())).map_or("", String::as_str);

        match self.marker {
            Marker::Preposition => !self.whole.ends_with("via"),
            Marker::Pointer if PREPOSITIONS.contains(&last) => true,
            Marker::Pointer | Marker::None => is_agent(last.strip_suffix("id").unwrap_or(last)),
            Marker::Numbering => false,
        }
    }

    /// Whether it is `deleted_at`, `is_archived` or the like.
    pub fn marks_removal(&self) -> bool {
        let mut rest = self.whole.as_str();
        if let Some(start) = FLAG_WORDS.iter().find(|word| rest.starts_with(*word)) {
            rest = &rest[start.len()..];
        }

        let is_ending = |ending: &str| ending.is_empty() || FLAG_WORDS.contains(&ending);
        REMOVALS.iter().filter_map(|word| rest.strip_prefix(word)).any(is_ending)
    }

    /// Whether it says how many of a thing a row stands for.
    pub fn is_quantity(&self) -> bool {
        self.has_any(&["quantity", "qty"])
    }

    /// Whether it may be a count or a sum of the rows of `table`.
    pub fn totals(&self, table: &Self) -> bool {
        let names_table = table.tails.last().is_some_and(|noun| self.words.iter().any(|word| stem(word) == *noun));
        names_table || self.has_any(TOTALS) || self.whole.ends_with("count")
    }

    /// How surely this name, less its marker, means a table: from 0 to 1.
    pub fn means(&self, table: &Self) -> f64 {
        let (subject, noun) = (self.subject(), table.subject());
        if subject.is_empty() || noun.is_empty() {
            return 0.0;
        }

        let is_listed = |tails: &[String], wanted: &str| tails.iter().any(|tail| tail == wanted);
        let last = self.tails.last().map_or("", String::as_str);
        let is_numbered =
            subject.strip_prefix(noun).is_some_and(|rest| rest.trim_start_matches('e').parse::<u8>().is_ok());
        let has_digits = noun.ends_with(|letter: char| letter.is_numeric());

        if subject == noun {
            1.0
        } else if is_listed(&self.tails, noun) || (is_numbered && !has_digits) {
            // `billing_address` for `address`, and `team2` for `team`. The longer of two such tables is meant.
            0.75 + 0.1 * noun.len() as f64 / subject.len() as f64
        } else if is_listed(&table.tails, subject) {
            // `user` for `auth_user`.
            0.72 + 0.05 * subject.len() as f64 / noun.len() as f64
        } else if table.prefix.as_deref() == Some(last) && self.marker == Marker::Pointer {
            0.74
        } else if has_digits {
            0.0
        } else if noun.len() >= 4 && self.tails.len() == 1 && subject.ends_with(noun) {
            0.72
        } else if abbreviates(subject, noun) || (subject.len() >= 4 && noun.ends_with(subject)) {
            0.62 + 0.02 / table.tails.len() as f64
        } else if self.head == noun || table.tails.iter().any(|tail| tail == last || abbreviates(last, tail)) {
            0.4
        } else {
            0.0
        }
    }
}

/// Whether `short` is the start of `long`, as `cust`, or its start and some later letters, as `dept`.
fn abbreviates(short: &str, long: &str) -> bool {
    let mut letters = long.chars();
    let is_subsequence = short.chars().all(|wanted| letters.any(|letter| letter == wanted));
    let shared = short.chars().zip(long.chars()).take_while(|(one, other)| one == other).count();
    let drops_vowels = !short.chars().skip(shared).any(|letter| "aeiou".contains(letter));

    short.len() >= 3 && shared >= 1 && is_subsequence && drops_vowels
}

/// How surely the name of `column` says that it refers to `key` of `table`: from 0 to 1.
pub fn affinity(column: &Name, table: &Name, key: &Name) -> f64 {
    let before_key = column.whole.strip_suffix(&key.whole).filter(|rest| !rest.is_empty());
    if before_key.is_some_and(|rest| stem(rest) == table.subject()) {
        return 1.0;
    }

    let by_key = match (key.is_bare(), key.marker) {
        (true, _) => 0.0,
        (false, Marker::None) if column.is_same(key) => 0.62,
        (false, Marker::None) => 0.0,
        (false, _) if column.is_same(key) => 0.86,
        (false, _) if before_key.is_some() && key.subject().len() >= 3 && column.words.len() > key.words.len() => 0.7,
        (false, _) => 0.0,
    };

    let weight = match column.marker {
        Marker::Pointer => 0.98,
        Marker::Numbering if key.marker == Marker::Numbering || column.whole.contains("code") => 0.95,
        // `track_number` may be a track's place, and `goals` how many there are.
        Marker::Numbering | Marker::Preposition => 0.5,
        Marker::None if column.whole.ends_with('s') && !table.whole.ends_with("ses") => 0.5,
        Marker::None if column.subject() == table.subject() => 0.8,
        Marker::None => 0.65,
    };
    f64::max(by_key, weight * column.means(table))
}

/// Whether a column's name says that it refers to another row of its own table.
pub fn is_parent(column: &Name) -> bool {
    column.subject() == "parent"
}
