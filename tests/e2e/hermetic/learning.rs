//! Whatever an action learns of the host, by whichever call and spelling, is in its key.

use serde_json::json;

use crate::lab::{Lab, Machine, Mount, SYSTEM_PATH, action, and, has_landlock, sandboxed, settle, skip, traced};

/// Defines `it`, which runs `script` with `sdk/bin` on its PATH. `SDK` in the script stands for that folder's parent.
fn using_sdk<'a>(lab: &'a Lab, deps: &[&str], script: &str) -> &'a Lab {
    let sdk = lab.shell("mkdir -p sdk/bin sdk/share").place("sdk");
    let env = json!({"PATH": format!("{sdk}/bin:{SYSTEM_PATH}")});
    lab.targets(json!({"it": and(action("out", deps, &script.replace("SDK", &sdk)), "env", env)}))
}

/// Asserts that `it` prints `before` and is cached, and prints `after` once `change` has run.
#[track_caller]
fn follows(lab: &Lab, before: &str, change: &str, after: &str) {
    lab.print("it").ok().prints(before);
    lab.print("it").ok().prints(before).ran(0);
    lab.shell(change).print("it").ok().prints(after);
}

/// Compiles `body` as the `main` of the input `probe`, with its argument in `path`.
fn probe<'a>(lab: &'a Lab, body: &str, flags: &str) -> &'a Lab {
    let headers =
        "dirent errno fcntl pthread signal stdio stdlib string unistd sys/inotify sys/mman sys/stat sys/vfs sys/xattr";
    let includes: String = headers.split(' ').map(|name| format!("#include <{name}.h>\n")).collect();
    let main = format!("int main(int count, char **words) {{ char *path = words[1]; {body} }}");
    lab.put("probe.c", format!("#define _GNU_SOURCE\n{includes}{main}"))
        .shell(&format!("cc -w {flags} -o ws/probe probe.c"))
}

#[test]
fn a_partly_shown_folder_counts_by_its_presence_and_its_listing() {
    sandboxed(|lab| {
        follows(using_sdk(&lab, &[], "cd SDK; echo *"), "bin share\n", "mkdir sdk/lib64", "bin lib64 share\n");
        lab.shell("mkdir sdk/unshown").print("it").ok().ran(0);
        lab.shell("rmdir sdk/share").print("it").ok().prints("bin lib64\n");
        follows(using_sdk(&lab, &[], "test -d SDK && echo yes || echo no"), "yes\n", "rm -r sdk", "no\n");
    });
}

#[test]
fn the_mode_counts_and_so_does_the_time_of_a_file_that_is_not_read() {
    traced(|lab| {
        lab.put("sdk/share/f", "1").shell("chmod 644 sdk/share/f; touch -d @1000 sdk/share/f");
        follows(using_sdk(&lab, &[], "stat -c %Y SDK/share/f"), "1000\n", "touch -d @2000 sdk/share/f", "2000\n");
        follows(using_sdk(&lab, &[], "cp -p SDK/share/f g; stat -c %a g"), "644\n", "chmod 664 sdk/share/f", "664\n");
        lab.shell("touch sdk/share/f").print("it").ok().ran(0);
    });
}

#[test]
fn every_spelling_of_a_way_through_proc_and_dev_is_followed() {
    let ways = [
        "cat //proc//self/./rootSDK/share/f",
        "cat /usr/../proc/self/rootSDK/share/f",
        "cat /proc/..SDK/share/f",
        "cat /proc/sys/../self/../thread-self/rootSDK/share/f",
        "cat /proc/$$/task/$$/rootSDK/share/f",
        "cat /sys/devices/system/cpu/../../../..SDK/share/f",
        "cat /dev/pts/../..SDK/share/f",
        "cat /dev/./fd/3/f 3<SDK/share",
        "cat /dev/stdin/f <SDK/share",
        "ln -s /proc/self/cwd here; cd SDK; cat $OLDPWD/here/share/f",
    ];
    for mode in ["auto", "plain"] {
        traced(|lab| {
            let lab = lab.with(&["--sandbox", mode]);
            for way in ways {
                println!("{way}");
                follows(using_sdk(lab.put("sdk/share/f", "1"), &[], way), "1", "printf 2 >sdk/share/f", "2");
            }
        });
    }
}

#[test]
fn rare_calls_that_tell_whether_a_path_exists_count() {
    let calls = [
        "struct statfs s; statfs(path, &s)",
        "inotify_add_watch(inotify_init(), path, IN_OPEN)",
        "struct file_handle h = {0}; int m; name_to_handle_at(AT_FDCWD, path, &h, &m, 0)",
        "listxattr(path, 0, 0)",
        "struct stat s; fstatat(open(\"/\", O_PATH), path + 1, &s, AT_EMPTY_PATH)",
        "open(path, O_WRONLY)",
        "chown(path, -1, -1)",
    ];
    traced(|lab| {
        for call in calls {
            println!("{call}");
            probe(&lab, &format!("{call}; printf(\"%d\", errno == ENOENT);"), "").shell("rm -f sdk/share/f");
            follows(using_sdk(&lab, &["probe"], "./probe SDK/share/f"), "1", "touch sdk/share/f", "0");
        }
    });
}

#[test]
fn a_path_beside_at_empty_path_counts_after_many_calls_of_the_library_s_fstat() {
    let body = "struct stat s; fstatat(0, path, &s, AT_EMPTY_PATH); printf(\"%d\", errno == ENOENT);";
    traced(|lab| {
        let lab = lab.with(&["-j1"]);
        let sdk = probe(&lab, body, "").shell("mkdir -p sdk/bin sdk/share").place("sdk");
        let in_view = |target| and(target, "env", json!({"PATH": format!("{sdk}/bin:{SYSTEM_PATH}")}));
        lab.targets(json!({
            "busy": in_view(action("early", &[], "for n in $(seq 250); do cat /dev/null; done")),
            "it": in_view(action("out", &["busy", "probe"], &format!("./probe {sdk}/share/f"))),
        }));
        follows(&lab, "1", "touch sdk/share/f", "0");
    });
}

#[test]
fn a_call_newer_than_the_table_is_withheld() {
    traced(|lab| {
        probe(
            &lab,
            "for (int n = 470; n < 512; n++) if (syscall(n, 0, 0, 0) != -1 || errno != ENOSYS) puts(\"there\");",
            "",
        );
        using_sdk(&lab, &["probe"], "./probe").print("it").ok().prints("");
    });
}

/// Shows the lab's file `own` at `system`, to tenon and to the lab's scripts.
fn replace_system_file(lab: &mut Lab, own: &str, system: &str) -> bool {
    lab.machine = Machine::new(vec![Mount::Bind(lab.outside(own), system.into())]);
    lab.machine.is_some()
}

#[test]
fn the_loader_s_cache_counts_whole_for_a_program_that_is_not_the_loader() {
    sandboxed(|mut lab| {
        lab.shell("cp /etc/ld.so.cache cache; chmod 644 cache; printf 1 >>cache");
        let body = "char c; int f = open(path, O_CLOEXEC); lseek(f, -1, SEEK_END); read(f, &c, 1); putchar(c);";
        using_sdk(probe(&lab, body, ""), &["probe"], "./probe /etc/ld.so.cache");
        if replace_system_file(&mut lab, "cache", "/etc/ld.so.cache") {
            follows(&lab, "1", "printf 2 >>cache", "2");
        }
    });
}

#[test]
fn building_for_this_processor_is_not_shared_with_another_kind() {
    // A covered part of /proc rules namespaces out, so this asks for a mode that needs none.
    sandboxed(|lab| {
        let mut lab = lab.with(&["--sandbox", "plain"]);
        let target = |script| action("out", &["flags"], script);
        lab.put("cpuinfo", "model : 1\n").write("flags", "-march=native").targets(json!({
            "direct": target("env true -march=$(echo native)"),
            "by file": target("env true @flags"),
            "reads": target("grep -c . /proc/cpuinfo"),
            "other": target("env true -march=x86-64"),
        }));
        if replace_system_file(&mut lab, "cpuinfo", "/proc/cpuinfo") {
            lab.run(&["build", "//..."]).ok().ran(4);
            lab.shell("echo 'cpu MHz : 5' >>cpuinfo").run(&["build", "//..."]).ok().ran(0);
            lab.shell("echo 'model : 2' >cpuinfo").run(&["build", "//..."]).ok().ran(3);
        }
    });
}

#[test]
fn without_namespaces_what_lies_beyond_the_view_counts() {
    if !has_landlock() {
        return skip("there is no Landlock");
    }
    traced(|lab| {
        let lab = lab.with(&["--sandbox", "landlock"]);
        let script = format!("test -e {} && echo yes || echo no", lab.place("home/flag"));
        follows(using_sdk(&lab, &[], &script), "no\n", "touch home/flag", "yes\n");
    });
    traced(|lab| {
        let lab = lab.with(&["--sandbox", "plain"]);
        let folder = lab.put("shared/data", "1").place("shared");
        // What the action makes there itself is none of the host's.
        let script = format!("own=$(mktemp -p {folder}); cat {folder}/data >$own; cat $own");
        follows(using_sdk(&lab, &[], &script), "1", "printf 2 >shared/data", "2");
    });
}

/// Looks up enough paths from each instruction for the tracer to divert it, and then prints what it finds at `path`.
const BUSY: &str = r#"
    struct stat s; char name[400], first = '-';
    for (int n = 0; n < 3000; n++) {
        sprintf(name, "/usr/absent/%d", n % 700);
        if (stat(name, &s) + access(name, F_OK) + open(name, O_RDONLY) + readlink(name, name, 9) != -4) return 1;
    }
    char *page = mmap(0, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    munmap(page + 4096, 4096);
    memset(page, '/', 4096);
    char *bad[] = {0, (char *)-1, page + 4096, page + 4000, page + 4094};
    for (int n = 0; n < 5; n++) if (access(bad[n], F_OK) != -1 || errno != EFAULT) return 2;
    if (!fork()) { read(open(path, O_RDONLY), &first, 1); putchar(first); return 0; }
    wait(0);"#;

#[test]
fn a_busy_program_is_followed_as_exactly_as_any_other() {
    for linking in ["", "-static"] {
        traced(|lab| {
            // A path under /tmp always stops, so these start otherwise.
            let long = format!("/usr/..SDK/share{}/f", "/.".repeat(130));
            let ways = ["/usr/..SDK/share/f", "/usr/../proc/self/rootSDK/share/f", &long];
            probe(&lab, BUSY, linking);
            for way in ways {
                using_sdk(lab.put("sdk/share/f", "1"), &["probe"], &format!("./probe {way}"));
                // An old file is examined after its use; for a new one the action runs again with every call stopped.
                (way == ways[0] && linking.is_empty()).then(settle);
                follows(&lab, "1", "printf 2 >sdk/share/f", "2");
            }
            for script in ["./probe d/f", "cd d; ../probe f", "ln -s d e; ./probe e/f; rm e"] {
                using_sdk(lab.write("d/f", "1").write("d/g", ""), &["probe", "d/f", "d/g"], script);
                follows(&lab, "1", "printf 2 >ws/d/f", "2");
                lab.write("d/g", "unread").print("it").ok().ran(0);
            }
        });
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_busy_program_does_take_the_shortcut() {
    traced(|lab| {
        let body =
            "for (int n = 0; n < 100; n++) access(\"/usr\", F_OK); system(\"grep -c tenon-log /proc/$PPID/maps\");";
        using_sdk(probe(&lab, body, ""), &["probe"], "./probe").print("it").ok().prints("1\n");
    });
}

#[test]
fn a_thread_can_be_named_and_the_kernel_s_settings_cannot_be_changed() {
    sandboxed(|lab| {
        let body =
            "pthread_t t; pthread_create(&t, 0, (void *)pause, 0); printf(\"%d\", pthread_setname_np(t, \"x\"));";
        let script = "./probe; test -w /proc/sys/kernel/printk || test -w /proc/sysrq-trigger || echo ' refused'";
        using_sdk(probe(&lab, body, "-pthread"), &["probe"], script).print("it").ok().prints("0 refused\n");
    });
}
