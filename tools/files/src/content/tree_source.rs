//! Recognises the source of a device tree, and the files that it includes.

/// Whether `text` is device tree source. Only the first file of a tree need have `/dts-v1/`, and
/// that may be one that it includes.
pub fn is_source(text: &str) -> bool {
    let is_own_line = |line: &str| {
        let node = line.split_once('{').map(|(name, _)| name.trim_end());
        let is_label = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        node.is_some_and(|name| name == "/" || name.strip_prefix('&').is_some_and(is_label))
            || line.starts_with("#include")
                && [".dts", "dt-bindings/"].iter().any(|it| line.contains(it))
    };
    text.contains("/dts-v1/")
        || text.contains("/plugin/")
        || includes(text)
        || text.lines().map(str::trim_start).any(is_own_line)
}

/// Whether `text` has dtc's directive, and not just a path such as `"/usr/include/"`.
fn includes(text: &str) -> bool {
    text.match_indices("/include/").any(|(at, word)| {
        let starts_word =
            !text[..at].ends_with(|c: char| c.is_alphanumeric() || "\"'.".contains(c));
        starts_word && text[at + word.len()..].trim_start().starts_with('"')
    })
}

/// Whether `text` is source that only makes sense inside another file.
pub fn is_part(text: &str) -> bool {
    !text.contains("/dts-v1/") && !includes(text)
}
