//! CMake's libraries and programs as targets.
//!
//! Every file is named from the top module, so a compile sees the project laid out as it is on disk. Each target gets
//! all of its flags, since CMake's File API does not tell which of them it inherited.

use std::collections::BTreeSet;

use super::files::is_header;
use super::model::{CompileGroup, Fragment, Kind, Target};
use super::places::{SOURCE_ROOT, is_system};
use super::text::{Definition, reference};
use super::{HEADERS, Importer};
use tenon_base::path;
use tenon_base::text::quoted;

/// Where the rule library puts a target's own files in a compile.
const WORK: &str = "work";
/// The name of the header and the source that CMake makes for precompiling.
const PRECOMPILED: &str = "cmake_pch";

fn words(fragments: &[Fragment]) -> Vec<String> {
    let split = |part: &Fragment| shlex::split(&part.fragment).unwrap_or_else(|| vec![part.fragment.clone()]);
    fragments.iter().flat_map(split).collect()
}

/// The name in `libNAME.a` or `libNAME.so.1`.
fn library_name(file: &str) -> Option<&str> {
    let name =
        file.strip_suffix(".a").or_else(|| file.strip_suffix(".so")).or_else(|| Some(file.split_once(".so.")?.0))?;
    Some(name.strip_prefix("lib").unwrap_or(name))
}

/// How a target is linked.
#[derive(Default)]
struct Linkage<'a> {
    libraries: Vec<&'a Target>,
    flags: Vec<String>,
    files: BTreeSet<String>,
}

impl<'a> Importer<'a> {
    /// Writes the libraries and programs, apart from those that cannot be built and all that need them.
    pub(super) fn targets(&mut self) {
        let project = self.project;
        let is_built = |target: &&Target| !matches!(target.kind, Kind::Utility | Kind::InterfaceLibrary);
        let mut written = Vec::new();
        for target in project.targets.iter().filter(is_built) {
            match self.target(target) {
                Ok(definitions) => written.push((target, definitions)),
                Err(why) => self.omit(target, &why),
            }
        }
        // CMake lists the dependencies of dependencies too, but not in every case.
        while let Some((at, absent)) = written.iter().enumerate().find_map(|(at, (target, _))| {
            Some((at, self.dependencies(target).find(|other| self.omitted.contains(other.id.as_str()))?))
        }) {
            self.omit(written.remove(at).0, &format!("it needs {}", quoted(&absent.name)));
        }
        self.definitions.extend(written.into_iter().flat_map(|(_, definitions)| definitions));
        for target in project.targets.iter().filter(|target| target.kind == Kind::Utility) {
            // Those of CMake's own modules, such as CTest's dashboards, are no part of the project.
            if let Some(place) = self.places.own_call(target.backtrace_graph.calls(target.backtrace).take(1)) {
                self.leave_out(Some(place), format!("the custom target {}", quoted(&target.name)));
            }
        }
    }

    fn omit(&mut self, target: &'a Target, why: &str) {
        self.omitted.insert(&target.id);
        self.leave_out(self.place_of(target), format!("the target {}, as {why}", quoted(&target.name)));
    }

    fn place_of(&self, target: &Target) -> Option<String> {
        self.places.own_call(target.backtrace_graph.calls(target.backtrace))
    }

    fn dependencies(&self, target: &'a Target) -> impl Iterator<Item = &'a Target> {
        target.dependencies.iter().filter_map(|dependency| self.by_id.get(dependency.id.as_str()).copied())
    }

    /// The target itself, and a library for each further group of its sources that has flags of its own.
    fn target(&mut self, target: &'a Target) -> Result<Vec<Definition>, String> {
        let module = self.module_of(target);
        let is_program = target.kind == Kind::Executable;
        let is_shared = matches!(target.kind, Kind::SharedLibrary | Kind::ModuleLibrary);
        let is_real = |group: &&CompileGroup| {
            let mut sources = group.source_indexes.iter().filter_map(|index| target.sources.get(*index));
            sources.any(|source| !path::basename(&source.path).starts_with(PRECOMPILED))
        };
        let mut groups = target.compile_groups.iter().filter(is_real);

        let mut main = Definition::new(&module, &target.name, if is_program { "CC:binary" } else { "CC:library" });
        let file = target.name_on_disk.as_str();
        main.words("name", [if is_program { file } else { library_name(file).unwrap_or(&target.name) }]);
        main.switch("shared", is_shared).switch("whole-archive", target.kind == Kind::ObjectLibrary);
        if is_shared {
            main.words("soversion", self.version_of(target));
        }
        if let Some(group) = groups.next() {
            self.compile(&mut main, target, group)?;
        }
        let mut parts = Vec::new();
        for group in groups {
            let name = self.free_name(&module, &target.name, ".part");
            let mut part = Definition::new(&module, &name, "CC:library");
            part.words("name", [&name]).switch("whole-archive", is_program);
            self.compile(&mut part, target, group)?;
            parts.push(part);
        }

        let name = |other: &Target| reference(&module, &self.module_of(other), &other.name);
        let has_objects_of = |other: &&Target| {
            let folder = format!("/CMakeFiles/{}.dir/", other.name);
            other.kind == Kind::ObjectLibrary && target.sources.iter().any(|source| source.path.contains(&folder))
        };
        let own_parts = parts.iter().map(|part| reference(&module, &module, &part.name));
        let mut inner = Vec::from_iter(own_parts.chain(self.project.targets.iter().filter(has_objects_of).map(name)));
        if !is_program {
            main.list("components", std::mem::take(&mut inner));
        }
        let Linkage { libraries, flags, files } = self.linkage(target);
        inner.extend(libraries.iter().map(|other| reference(&module, &self.module_of(other), &other.name)));
        main.list("private-deps", inner).words("private-ldflags", flags);
        main.list("link-files", files.iter().map(|file| reference(&module, "", file)));
        self.used.extend(files);
        parts.insert(0, main);
        Ok(parts)
    }

    /// The numbers in the file name of a shared library, as others link to it.
    fn version_of(&self, library: &Target) -> Vec<String> {
        let start = format!("{}.", library.name_on_disk);
        let mut fragments = self.project.targets.iter().flat_map(|target| &target.link.command_fragments);
        let version = fragments.find_map(|part| path::basename(&part.fragment).strip_prefix(&start));
        version.into_iter().flat_map(|version| version.split('.')).map(str::to_owned).collect()
    }

    fn compile(&mut self, definition: &mut Definition, target: &'a Target, group: &CompileGroup) -> Result<(), String> {
        if !["C", "CXX", "ASM"].contains(&group.language.as_str()) {
            return Err(format!("it has sources in {}", group.language));
        }
        let module = definition.module.clone();
        let mut sources = Vec::new();
        for source in group.source_indexes.iter().filter_map(|index| target.sources.get(*index)) {
            let outside = || format!("its source {} lies outside the project", path::basename(&source.path));
            let file = self.places.inside(&source.path).ok_or_else(outside)?;
            sources.push(self.file_or_maker(&module, file)?);
        }
        let mut headers = BTreeSet::from([reference(&module, "", HEADERS)]);
        let listed = self.dependencies(target).chain([target]).flat_map(|target| &target.sources);
        let generated = listed.filter(|source| source.is_generated).filter_map(|it| self.places.inside(&it.path));
        for file in Vec::from_iter(generated) {
            let file = file.strip_suffix(".rule").unwrap_or(&file);
            if is_header(file) && !path::basename(file).starts_with(PRECOMPILED) && !self.files.all.contains(file) {
                headers.insert(self.file_or_maker(&module, file.to_owned())?);
            }
        }

        let mut flags = self.compile_flags(group);
        for flag in words(&group.compile_command_fragments) {
            if let Some(file) = self.places.named_by(&flag)
                && self.files.all.contains(&file)
                && !is_header(&file)
            {
                headers.insert(self.file_or_maker(&module, file)?);
            }
        }
        let mut includes = Vec::new();
        for include in &group.includes {
            let flag = if include.is_system { "-isystem" } else { "-I" };
            match self.places.inside(&include.path) {
                Some(folder) if include.is_system => flags.push(format!("{flag}{}", path::join(WORK, &folder))),
                Some(folder) => includes.push(folder),
                None if is_system(&include.path) => flags.push(format!("{flag}{}", include.path)),
                None => self.leave_out_folder(target, &include.path, "ADD_CFLAGS and ADD_CXXFLAGS"),
            }
        }
        definition
            .switch("pure C", group.language != "CXX")
            .list("srcs", sources)
            .list("private-hdrs", headers)
            .words("private-includes", includes)
            .words("private-defines", group.defines.iter().map(|it| self.places.rebased(&it.define, SOURCE_ROOT)))
            .words("private-cflags", flags);
        Ok(())
    }

    /// The flags of `group`. Precompiled headers become ordinary ones that are included first.
    fn compile_flags(&self, group: &CompileGroup) -> Vec<String> {
        let is_own = |part: &&Fragment| !part.fragment.contains(PRECOMPILED);
        let own = group.compile_command_fragments.iter().filter(is_own).flat_map(|it| words(std::slice::from_ref(it)));
        let first = group.precompile_headers.iter().map(|header| header.header.trim_matches(['<', '>', '"']));
        let flags = own.chain(first.flat_map(|header| ["-include".to_owned(), header.to_owned()]));
        flags.map(|flag| self.places.rebased(&flag, if flag.starts_with("-D") { SOURCE_ROOT } else { WORK })).collect()
    }

    /// How `module` names `file`, or the target that makes it.
    fn file_or_maker(&mut self, module: &str, file: String) -> Result<String, String> {
        if let Some(maker) = self.makers.get(&file) {
            // The maker's other outputs must not come along, so the one file gets a target of its own.
            let maker = maker.clone();
            return Ok(reference(module, "", &self.single_output(&maker, &file)));
        }
        if !self.places.on_disk(&file).exists() {
            return Err(format!("nothing makes {file}"));
        }
        let named = reference(module, "", &file);
        self.used.insert(file);
        Ok(named)
    }

    fn linkage(&mut self, target: &'a Target) -> Linkage<'a> {
        let mut linkage = Linkage::default();
        let compile_flags = target.compile_groups.first().map(|group| self.compile_flags(group)).unwrap_or_default();
        for word in words(&target.link.command_fragments) {
            let file = path::basename(&word);
            let is_file_of = |other: &&Target| {
                let version = file.strip_prefix(&other.name_on_disk).filter(|_| !other.name_on_disk.is_empty());
                !word.starts_with('-') && version.is_some_and(|it| it.is_empty() || it.starts_with('.'))
            };
            let folder = word.strip_prefix("-L").filter(|folder| folder.starts_with('/'));
            if let Some(library) = self.dependencies(target).find(is_file_of) {
                // Of a library that is named twice, the linker needs the later place.
                linkage.libraries.retain(|earlier| earlier.id != library.id);
                linkage.libraries.push(library);
            } else if word.starts_with("-Wl,-rpath") || compile_flags.contains(&word) && word.starts_with('-') {
                // The rules set their own search path, and link with the compiler's flags.
            } else if let Some(named) = self.places.named_by(&word) {
                linkage.flags.push(self.places.rebased(&word, "."));
                linkage.files.extend(self.places.on_disk(&named).is_file().then_some(named));
            } else if let Some(name) = library_name(file).filter(|_| word.starts_with('/')) {
                let is_usual = file.starts_with("lib") && file.ends_with(".so");
                linkage.flags.push(if is_usual { format!("-l{name}") } else { format!("-l:{file}") });
                match path::parent(&word) {
                    folder if !is_system(&word) => self.leave_out_folder(target, folder, "ADD_LDFLAGS"),
                    folder if !is_searched(folder) => linkage.flags.push(format!("-L{folder}")),
                    _ => {}
                }
            } else if let Some(folder) = folder.filter(|folder| !is_system(folder)) {
                self.leave_out_folder(target, folder, "ADD_LDFLAGS");
            } else {
                linkage.flags.push(word);
            }
        }
        linkage
    }

    fn leave_out_folder(&mut self, target: &Target, folder: &str, variables: &str) {
        let what = format!("the folder {folder} of this machine; name it in {variables}, and pass it to --expose");
        if !self.left_out.iter().any(|earlier| earlier.what == what) {
            self.leave_out(self.place_of(target), what);
        }
    }
}

/// Whether a linker looks in `folder` by itself.
fn is_searched(folder: &str) -> bool {
    let folder = folder.strip_prefix("/usr").unwrap_or(folder);
    matches!(folder, "/lib" | "/lib64") || path::parent(folder) == "/lib" && folder.contains("-linux-")
}
