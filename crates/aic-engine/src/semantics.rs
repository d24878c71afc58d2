//! The semantics and their names. Each is a weak repair plus some grounding in the heads, some
//! minimality, or both.

/// Which sets of flips count as repairs.
#[derive(Copy, Clone, Debug, PartialEq, Eq, Hash)]
pub enum Semantics {
    /// Minimal, and each change is forced by a head, without circular reasoning.
    Justified,
    /// Minimal, and each change is offered by a head whose rule would otherwise be violated.
    Founded,
    /// Justified once each action of a head is a rule of its own.
    Normalized,
    /// No smaller set satisfies the rules. Heads are ignored.
    Minimal,
    /// Justified, without minimality.
    JustifiedWeak,
    /// Founded, without minimality.
    FoundedWeak,
    /// Any set that satisfies the rules.
    Weak,
}

impl Semantics {
    /// Every semantics, the default first.
    pub const ALL: [Self; 7] = [
        Self::Justified,
        Self::Founded,
        Self::Normalized,
        Self::Minimal,
        Self::JustifiedWeak,
        Self::FoundedWeak,
        Self::Weak,
    ];

    /// The minimal semantics. The repairs of each are among those of the next.
    pub const STRICTEST_FIRST: [Self; 4] = [Self::Normalized, Self::Justified, Self::Founded, Self::Minimal];

    /// The name in lower case, such as `justified_weak`.
    pub const fn name(self) -> &'static str {
        Request::NAMES[self as usize]
    }

    /// Whether a repair may contain another.
    pub const fn is_weak(self) -> bool {
        matches!(self, Self::JustifiedWeak | Self::FoundedWeak | Self::Weak)
    }

    /// Whether every flip needs the support of a head.
    pub(crate) const fn follows_heads(self) -> bool {
        !matches!(self, Self::Minimal | Self::Weak)
    }
}

/// What a caller may ask for by name.
#[derive(Copy, Clone, Debug, PartialEq, Eq, Hash)]
pub enum Request {
    /// That semantics.
    One(Semantics),
    /// [`Semantics::FoundedWeak`], for rules of at most one action only.
    Supported,
    /// The first of [`Semantics::STRICTEST_FIRST`] that has a repair.
    Strictest,
}

impl Request {
    /// The valid names: those of [`Semantics::ALL`], then `supported` and `strictest`.
    pub const NAMES: [&'static str; 9] = [
        "justified",
        "founded",
        "normalized",
        "minimal",
        "justified_weak",
        "founded_weak",
        "weak",
        "supported",
        "strictest",
    ];

    /// Reads a name in any letter case.
    pub fn parse(name: &str) -> Option<Self> {
        let requests = Semantics::ALL.map(Self::One).into_iter();
        let mut named = requests.chain([Self::Supported, Self::Strictest]).zip(Self::NAMES);
        named.find(|(_, known)| known.eq_ignore_ascii_case(name)).map(|(request, _)| request)
    }
}
