//! What is known of the ways of common programs.
//!
//! `stat` gives a file's time whether or not the program wants it, and nobody can trace `getenv`. For a program that is
//! not listed here, both therefore count. The lists only make hits possible in a new clone or in another checkout.

use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// A compiler, assembler or linker. It goes by no file's time and reads only known variables. A path
    /// that it puts in a file can be found there as text.
    Toolchain,
    /// It moves bytes about as they are, and asks of a file only what kind it is.
    FileTool,
    /// It changes text, and knows no path but those that it is given.
    TextTool,
    /// A shell whose script is its argument, and uses no variable.
    PlainShell,
    /// Any other shell. It goes by times only if its script has an operator for that.
    Shell,
    /// It takes the time of a file only for a sign of the file's content.
    TimeBlind,
    /// Node with a script of an installed package. It is [`Class::TimeBlind`] as long as it reads each file of the
    /// project that it asks about.
    NodeTool,
    /// Python or Node with a script of the project. It is [`Class::TimeBlind`] for the modules of installed packages,
    /// and [`Class::Unknown`] for all else.
    Interpreter,
    /// It compares the times of files, and does nothing else with them.
    Make,
    /// CMake or Meson, as it configures. It calls `stat` on every source, but only to see that it is there.
    Configurer,
    /// It shows or stores the times of files.
    TimeTeller,
    /// It is a [`Class::TimeTeller`] that may look at every file of the checkout.
    Git,
    Unknown,
}

#[rustfmt::skip]
const TOOLCHAIN: &[&str] = &[
    "cc", "c++", "cpp", "gcc", "g++", "gfortran", "cc1", "cc1plus", "f951", "collect2", "clang", "clang++", "as", "ld",
    "ld.bfd", "ld.gold", "ld.lld", "lld", "mold", "ld.mold", "ar", "ranlib", "strip", "objcopy", "nm", "readelf", "nasm", "yasm",
];
const FILE_TOOLS: &[&str] = &[
    "cat", "cp", "mv", "rm", "rmdir", "mkdir", "ln", "chmod", "touch", "true", "false", "sleep", "cmp", "tee",
    "install",
];
const CMAKE_FILE_TOOLS: &[&str] =
    &["rm", "remove", "make_directory", "cmake_symlink_library", "cmake_symlink_executable"];
const TEXT_TOOLS: &[&str] = &["sed", "grep", "sort", "tr", "wc", "head", "tail", "cut", "uniq", "echo", "printf"];
const SHELLS: &[&str] = &["sh", "bash", "dash", "ash", "ksh", "mksh", "zsh"];
#[rustfmt::skip]
const TIME_TELLERS: &[&str] = &[
    "stat", "ls", "find", "date", "diff", "test", "[", "tar", "bsdtar", "gzip", "pigz", "zip", "7z", "cpio", "jar", "rsync",
    "ninja", "cargo", "pr", "du", "xz", "bzip2", "zstd",
];
/// With these, a compiler compresses parts of its output, in which a path can then not be found.
const COMPRESSING_OPTIONS: &[&str] = &["-flto", "-gz", "compress-debug"];

/// `x86_64-linux-gnu-gcc-12` is `gcc`.
fn plain_name(program: &Path) -> &str {
    let name = program.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let is_version = |part: &&str| part.starts_with(|letter: char| letter.is_ascii_digit()) && *part != "7z";
    let last = name.rsplit('-').find(|part| !is_version(part)).unwrap_or(name);
    if TOOLCHAIN.contains(&last) { last } else { name }
}

/// Whether `argument` is a group of short options with one of `letters`, or a long option that starts like one of `long`.
fn has_option(argument: &str, letters: &str, long: &[&str]) -> bool {
    match argument.strip_prefix("--") {
        Some(name) => long.iter().any(|start| name.starts_with(start)),
        None => argument.starts_with('-') && argument.contains(|letter| letters.contains(letter)),
    }
}

/// Whether `word`, as an argument of `find` or `test`, may ask for the time of a file or the number of its names.
fn tests_times(word: &str) -> bool {
    let parts = ["newer", "time", "min", "used", "printf", "ls", "links", "samefile"];
    let is_of_find = word.starts_with('-') && word != "-mindepth" && parts.iter().any(|part| word.contains(part));
    is_of_find || compares_times(word.as_bytes())
}

/// Whether a shell that runs `script` may compare the times of files. Asking whether two are one counts as that, since
/// the fact about a time also holds the number of names.
pub fn compares_times(script: &[u8]) -> bool {
    let words = script.split(|byte| byte.is_ascii_whitespace() || b"'\"".contains(byte));
    words.into_iter().any(|word| matches!(word, b"-nt" | b"-ot" | b"-N" | b"-ef"))
}

/// Whether a `script` of CMake or Meson may ask for the size or the time of a file.
pub fn measures_files(script: &[u8]) -> bool {
    let text = String::from_utf8_lossy(script).to_ascii_lowercase().replace(char::is_whitespace, "");
    ["file(size", "file(timestamp", "is_newer_than", "fs.size("].iter().any(|call| text.contains(call))
}

/// Whether a program of the toolchain with these `arguments` may hide a path in its output.
pub fn compresses(arguments: &[String]) -> bool {
    arguments.iter().any(|argument| COMPRESSING_OPTIONS.iter().any(|option| argument.contains(option)))
}

/// Whether the compiler at the `real` path is Clang, and precompiles a header. That holds the times of the files in it,
/// and Clang refuses it once one of those has another.
pub fn stamps_headers(real: &Path, arguments: &[String]) -> bool {
    let is_header =
        |word: &String| word.ends_with("-header") || [".h", ".hh", ".hpp"].iter().any(|it| word.ends_with(it));
    let is_given = |pair: &[String]| is_header(&pair[1]) && !["-include", "-imacros", "-Xclang"].contains(&&*pair[0]);
    plain_name(real).starts_with("clang")
        && (arguments.iter().any(|word| word == "-emit-pch") || arguments.windows(2).any(is_given))
        && !arguments.iter().any(|word| word == "-fno-pch-timestamp")
}

/// Whether a compiler with these `arguments` notes its folder for debuggers. A hash of that outlasts `strip`.
pub fn notes_its_folder(arguments: &[String]) -> bool {
    let is_debugging = arguments.iter().rfind(|it| it.starts_with("-g")).is_some_and(|level| level != "-g0");
    is_debugging && !arguments.iter().any(|it| it.contains("-prefix-map") || it.contains("-compilation-dir"))
}

/// The path that pytest wants to tell from a virtual environment, if it looks for `path`.
pub fn tried_as_virtual_environment(path: &Path) -> Option<&Path> {
    let mark = ["pyvenv.cfg", "conda-meta/history"].into_iter().find(|mark| path.ends_with(mark))?;
    path.ancestors().nth(mark.split('/').count())
}

impl Class {
    /// The class of the machine-code `program`, as its path was written. `real_path` resolves a script's argument.
    pub fn of(program: &Path, arguments: &[String], real_path: impl Fn(&str) -> Option<String>) -> Class {
        let (name, rest) = (plain_name(program), arguments.get(1..).unwrap_or_default());
        let any_option = |letters, long: &[&str]| rest.iter().any(|argument| has_option(argument, letters, long));
        let names_pytest = |word: &String| matches!(word.rsplit('/').next(), Some("pytest" | "py.test"));
        let is_packaged = |script: String| script.contains("/node_modules/") || script.contains("/nodejs/");
        match name {
            "cp" | "mv" | "install" if any_option("upa", &["update", "preserve", "archive"]) => Class::TimeTeller,
            // What it writes depends on where the checkout lies.
            "ln" if any_option("r", &["relative"]) => Class::Unknown,
            "touch" if any_option("r", &["reference"]) => Class::TimeTeller,
            // With these letters, an archive holds the times of its members.
            "ar" if rest.first().is_some_and(|letters| letters.contains(['U', 'u'])) || any_option("Uu", &[]) => {
                Class::TimeTeller
            }
            // It adds to the archive that it finds, whereas a compiler only gets rid of its old output.
            "ar" => Class::FileTool,
            "make" | "gmake" => Class::Make,
            "git" => Class::Git,
            // A file of specs can read any variable.
            _ if rest.iter().any(|word| word.starts_with("-specs") || word.starts_with("--specs"))
                && TOOLCHAIN.contains(&name) =>
            {
                Class::Unknown
            }
            _ if TOOLCHAIN.contains(&name) => Class::Toolchain,
            _ if FILE_TOOLS.contains(&name) => Class::FileTool,
            _ if TEXT_TOOLS.contains(&name) => Class::TextTool,
            "find" | "test" | "[" if !rest.iter().any(|word| tests_times(word)) => Class::Unknown,
            "ls" if !rest.iter().any(|word| word.starts_with('-') && word.contains(|it| !"-1aAdFprR".contains(it))) => {
                Class::Unknown
            }
            _ if TIME_TELLERS.contains(&name) => Class::TimeTeller,
            _ if SHELLS.contains(&name) => match rest {
                [option, script] if option == "-c" && is_plain_script(script) => Class::PlainShell,
                // The script comes through a pipe, where it cannot be read.
                _ if rest.iter().all(|word| word.starts_with('-')) => Class::Unknown,
                _ => Class::Shell,
            },
            "cmake"
                if rest.first().is_some_and(|word| word == "-E")
                    && rest.get(1).is_some_and(|tool| CMAKE_FILE_TOOLS.contains(&tool.as_str())) =>
            {
                Class::FileTool
            }
            "cmake" if rest.iter().any(|word| word == "-S") => Class::Configurer,
            _ if name.starts_with("python")
                && rest.windows(2).take(2).any(|pair| pair[0].ends_with("/meson") && pair[1] == "setup") =>
            {
                Class::Configurer
            }
            // A compiled module holds the time of its source.
            _ if name.starts_with("python") && rest.iter().any(|it| it == "compileall" || it == "py_compile") => {
                Class::TimeTeller
            }
            _ if name.starts_with("python") && rest.iter().take(3).any(names_pytest) => Class::TimeBlind,
            "node" | "nodejs" if rest.first().and_then(|script| real_path(script)).is_some_and(is_packaged) => {
                Class::NodeTool
            }
            "node" | "nodejs" => Class::Interpreter,
            _ if name.starts_with("python") => Class::Interpreter,
            "esbuild" | "rustc" | "clang-scan-deps" => Class::TimeBlind,
            _ => Class::Unknown,
        }
    }

    /// Whether it reads no variable but those that every key covers, and hides no path that it learns.
    pub fn is_transparent(self) -> bool {
        matches!(self, Class::Toolchain | Class::FileTool | Class::TextTool | Class::PlainShell)
    }

    pub fn is_shell(self) -> bool {
        matches!(self, Class::Shell | Class::PlainShell)
    }
}

/// Whether `script` can learn neither a variable nor its folder, and reads no further script.
fn is_plain_script(script: &str) -> bool {
    #[rustfmt::skip]
    const CURIOUS: &[&str] = &[
        ".", "source", "eval", "command", "builtin", "type", "pwd", "dirs", "pushd", "set", "export", "declare", "typeset",
        "readonly", "local", "let", "compgen", "ulimit", "[[",
    ];
    let is_keyword = |word: &&str| {
        word.contains(['=', '<', '>'])
            || ["if", "then", "elif", "else", "while", "until", "do", "time", "!", "{"].contains(word)
    };
    let is_curious = |command: &str| {
        let words = Vec::from_iter(command.split_whitespace().skip_while(is_keyword));
        match words[..] {
            // Without a folder it goes home, and with `-` to the last one.
            ["cd", ref rest @ ..] => rest.first().is_none_or(|folder| folder.starts_with('-') || is_keyword(folder)),
            ["[" | "test", ..] => words.contains(&"-v"),
            [first, ..] => CURIOUS.contains(&first),
            [] => false,
        }
    };
    let unquoted = script.replace(['\'', '"', '\\'], "");
    !script.contains(['$', '`', '~'])
        && !script.contains("((")
        && !unquoted.split([';', '&', '|', '(', ')', '\n']).any(is_curious)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn programs_are_told_apart_by_name_and_arguments() {
        let cases = [
            ("/usr/bin/x86_64-linux-gnu-gcc-12,-c,a.c", Class::Toolchain),
            ("/usr/bin/llvm-ar-14,qc,a.a", Class::FileTool),
            ("/usr/bin/ar,cru,a.a", Class::TimeTeller),
            ("/usr/bin/ar,-r,-c,-U,a.a", Class::TimeTeller),
            ("/usr/bin/python3,-m,compileall,.", Class::TimeTeller),
            ("/usr/bin/git-cat", Class::Unknown),
            ("/bin/cp,-r,a,b", Class::FileTool),
            ("/bin/cp,-rp,a,b", Class::TimeTeller),
            ("/bin/sh,-c,cd x && cc -I . -c a.c", Class::PlainShell),
            ("/bin/sh,-c,echo $X", Class::Shell),
            ("/bin/sh,-c,true; . ./x", Class::Shell),
            ("/bin/sh,-c,pwd|wc", Class::Shell),
            ("/bin/sh,-c,if true; then A=1 . ./x; fi", Class::Shell),
            ("/bin/sh,-c,cd && cat x", Class::Shell),
            ("/bin/sh,-c,'pwd'", Class::Shell),
            ("/bin/bash,-c,((X)) && echo set", Class::Shell),
            ("/bin/bash,-c,[ -v X ]", Class::Shell),
            ("/usr/bin/find,dist,-mindepth,1,-name,*.ts", Class::Unknown),
            ("/usr/bin/find,.,-mmin,5", Class::TimeTeller),
            ("/usr/bin/ls,-A,d", Class::Unknown),
            ("/usr/bin/ls,-at", Class::TimeTeller),
            ("/usr/bin/make,-j2", Class::Make),
            ("/bin/sh,-e", Class::Unknown),
            ("/usr/bin/python3.11,-m,pytest", Class::TimeBlind),
            ("/usr/bin/python3,tool.py", Class::Interpreter),
            ("/usr/bin/node,/p/node_modules/.bin/tsc", Class::NodeTool),
            ("/usr/bin/node,/p/build.js", Class::Interpreter),
        ];
        for (command, class) in cases {
            let arguments = Vec::from_iter(command.split(',').map(str::to_owned));
            assert_eq!(Class::of(Path::new(&arguments[0]), &arguments, |path| Some(path.into())), class, "{command}");
        }
    }
}
