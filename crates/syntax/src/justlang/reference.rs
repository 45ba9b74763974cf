//! References: `@':name'`, `@'./module:name'` and `@'repository//module:name'`.

use tenon_base::text::quoted;
use tenon_base::{Sym, path, sym};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    Local { name: Sym },
    Relative { module: Sym, name: Sym },
    Absolute { repository: Option<Sym>, module: Sym, name: Sym },
}

/// Splits off the first segment of `text`: a JSON string, or else all that comes before `terminator`.
fn segment<'a>(text: &'a str, terminator: Option<&str>) -> Result<(Sym, &'a str), String> {
    if !text.starts_with('"') {
        let (segment, rest) = text.split_at(terminator.and_then(|mark| text.find(mark)).unwrap_or(text.len()));
        return Ok((Sym::new(segment), rest));
    }
    let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
    match strings.next() {
        Some(Ok(segment)) => Ok((Sym::new(&segment), &text[strings.byte_offset()..])),
        _ => Err("a part in double quotes must be a JSON string".to_owned()),
    }
}

/// The name in `:name`.
fn name(text: &str) -> Result<Sym, String> {
    match text.strip_prefix(':') {
        None => Err(format!("expected ':' before {}", quoted(text))),
        Some("") => Err("a name must follow the ':'; the empty name is written \"\"".to_owned()),
        Some(written) => match segment(written, None)? {
            (name, "") => Ok(name),
            (_, rest) => Err(format!("{} follows the name", quoted(rest))),
        },
    }
}

/// The two parts of `module:name`. Without a name, the module's last component is the name.
fn module_and_name(text: &str) -> Result<(Sym, Sym), String> {
    let (module, rest) = segment(text, Some(":"))?;
    let module = if text.starts_with('"') { module } else { Sym::new(module.trim_end_matches('/')) };
    match rest {
        "" if module.is_empty() => Err("it needs a module or a name".to_owned()),
        "" => Ok((module, Sym::new(path::basename(&module)))),
        _ => Ok((module, name(rest)?)),
    }
}

impl Reference {
    /// Reads what stands between the quotes. The error says what is wrong with it.
    pub fn parse(text: &str) -> Result<Reference, String> {
        if text.starts_with(':') {
            return Ok(Reference::Local { name: name(text)? });
        }
        if let Some(rest) = text.strip_prefix("./") {
            return module_and_name(rest).map(|(module, name)| Reference::Relative { module, name });
        }
        let (repository, rest) = segment(text, Some("//"))?;
        let (module, name) =
            module_and_name(rest.strip_prefix("//").ok_or("it must start with ':' or './', or hold '//'")?)?;
        Ok(Reference::Absolute { repository: (!text.starts_with("//")).then_some(repository), module, name })
    }

    /// The reference that JSON writes as the list `parts`, if there is one.
    pub fn of_list(parts: &[Sym]) -> Option<Reference> {
        match *parts {
            [module, name] => Some(Reference::Absolute { repository: None, module, name }),
            [marker, module, name] if &*marker == "./" => Some(Reference::Relative { module, name }),
            [marker, repository, module, name] if &*marker == "@" => {
                Some(Reference::Absolute { repository: Some(repository), module, name })
            }
            _ => None,
        }
    }

    /// The strings of the JSON form. A single one stands alone there, and several stand in a list.
    pub fn parts(self) -> Vec<Sym> {
        match self {
            Reference::Local { name } => vec![name],
            Reference::Relative { module, name } => vec![sym!("./"), module, name],
            Reference::Absolute { repository: None, module, name } => vec![module, name],
            Reference::Absolute { repository: Some(repository), module, name } => {
                vec![sym!("@"), repository, module, name]
            }
        }
    }
}

/// What stands between the quotes, before it is escaped.
impl std::fmt::Display for Reference {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let spell = |text: Sym, is_ambiguous: bool| {
            if is_ambiguous || text.starts_with('"') { quoted(&text) } else { text.to_string() }
        };
        let spell_module = |module: Sym| spell(module, module.contains(':') || module.ends_with('/'));
        let name = match *self {
            Reference::Local { name } => name,
            Reference::Relative { module, name } => {
                write!(f, "./{}", spell_module(module))?;
                name
            }
            Reference::Absolute { repository, module, name } => {
                if let Some(repository) = repository {
                    f.write_str(&spell(
                        repository,
                        repository.is_empty() || repository.contains(['/', ':']) || &*repository == ".",
                    ))?;
                }
                write!(f, "//{}", spell_module(module))?;
                name
            }
        };
        write!(f, ":{}", spell(name, name.is_empty()))
    }
}
