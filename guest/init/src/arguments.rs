//! The kernel's command line.

pub struct Arguments<'a>(pub &'a [u8]);

impl Arguments<'_> {
    /// The value of the argument `name`. If it is given twice the last one counts, and the firmware
    /// puts the signed arguments last.
    pub fn value(&self, name: &str) -> Option<&str> {
        let mut is_quoted = false;
        let words = self.0.split(|&byte| {
            is_quoted ^= byte == b'"';
            byte.is_ascii_whitespace() && !is_quoted
        });
        let words = words.filter_map(|word| str::from_utf8(word).ok());
        let words = words.map(|word| word.trim_matches('"')).take_while(|word| *word != "--");
        let value = words.filter_map(|word| word.strip_prefix(name)?.strip_prefix('=')).last();
        value.map(|value| value.trim_start_matches('"'))
    }

    pub fn required(&self, name: &str) -> &str {
        self.value(name).unwrap_or_else(|| fail!("there is no {name}=; sign with --rootfs"))
    }
}
