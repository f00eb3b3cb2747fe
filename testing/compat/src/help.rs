//! Reads the lists in a program's help.

/// One flag, argument or subcommand of a list.
pub struct Entry {
    /// The left column, such as `-o, --output <F>`.
    pub name: String,
    /// The right column, as one line.
    text: String,
}

/// The entries under a heading such as `Options:`.
pub fn entries(help: &str, heading: &str) -> Vec<Entry> {
    // A name is indented by at most 6 columns, and the text that continues an entry by more.
    const CONTINUED: &str = "       ";
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    let mut entries = Vec::<Entry>::new();
    for line in lines.take_while(|line| line.is_empty() || line.starts_with(' ')) {
        match entries.last_mut() {
            _ if line.trim().is_empty() => {}
            Some(last) if line.starts_with(CONTINUED) => last.text += &format!(" {}", line.trim()),
            _ => {
                let (name, text) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
                entries.push(Entry { name: name.into(), text: text.trim().into() });
            }
        }
    }
    entries
}

impl Entry {
    pub fn possible_values(&self) -> Vec<&str> {
        self.note("possible values").map_or(vec![], |list| list.split(", ").collect())
    }

    /// What the entry says of its default and its possible values. Of a default that is a phrase,
    /// only the numbers and paths count, so that it may be reworded.
    pub fn claims(&self) -> Vec<String> {
        let default = self.note("default").unwrap_or_default();
        let is_value = |word: &&str| {
            *word == default || word.contains(|c: char| c == '/' || c.is_ascii_digit())
        };
        let defaults = default.split([' ', ',']).filter(|word| !word.is_empty()).filter(is_value);
        let choices = self.possible_values().into_iter().map(|it| format!("may be {it}"));
        defaults.map(|it| format!("defaults to {it}")).chain(choices).collect()
    }

    /// The `X` of `[label: X]`.
    fn note(&self, label: &str) -> Option<&str> {
        Some(self.text.split_once(&format!("[{label}: "))?.1.split_once(']')?.0)
    }
}
