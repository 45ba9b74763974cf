//! The table of traced calls, against the kernel's.

use super::calls::{self, Call, LAST_KNOWN, WITHHELD, When};

/// Every system call of Linux 6.17 on x86-64 that takes a path: its number, its name, and the positions of the paths
/// that the kernel looks up. The source is the kernel's `syscall_64.tbl` and the manual pages of section 2.
#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const PATH_CALLS: &[(i64, &str, &[usize])] = &[
    (2, "open", &[0]), (4, "stat", &[0]), (6, "lstat", &[0]), (21, "access", &[0]), (42, "connect", &[1]),
    (44, "sendto", &[4]), (49, "bind", &[1]), (59, "execve", &[0]), (76, "truncate", &[0]), (80, "chdir", &[0]),
    (82, "rename", &[0, 1]), (83, "mkdir", &[0]), (84, "rmdir", &[0]), (85, "creat", &[0]), (86, "link", &[0, 1]),
    (87, "unlink", &[0]), (88, "symlink", &[1]), (89, "readlink", &[0]), (90, "chmod", &[0]), (92, "chown", &[0]),
    (94, "lchown", &[0]), (132, "utime", &[0]), (133, "mknod", &[0]), (134, "uselib", &[0]), (137, "statfs", &[0]),
    (155, "pivot_root", &[0, 1]), (161, "chroot", &[0]), (163, "acct", &[0]), (165, "mount", &[0, 1]),
    (166, "umount2", &[0]), (167, "swapon", &[0]), (168, "swapoff", &[0]), (179, "quotactl", &[1]),
    (188, "setxattr", &[0]), (189, "lsetxattr", &[0]), (191, "getxattr", &[0]), (192, "lgetxattr", &[0]),
    (194, "listxattr", &[0]), (195, "llistxattr", &[0]), (197, "removexattr", &[0]), (198, "lremovexattr", &[0]),
    (235, "utimes", &[0]), (254, "inotify_add_watch", &[1]), (257, "openat", &[1]), (258, "mkdirat", &[1]),
    (259, "mknodat", &[1]), (260, "fchownat", &[1]), (261, "futimesat", &[1]), (262, "newfstatat", &[1]),
    (263, "unlinkat", &[1]), (264, "renameat", &[1, 3]), (265, "linkat", &[1, 3]), (266, "symlinkat", &[2]),
    (267, "readlinkat", &[1]), (268, "fchmodat", &[1]), (269, "faccessat", &[1]), (280, "utimensat", &[1]),
    (301, "fanotify_mark", &[4]), (303, "name_to_handle_at", &[1]), (304, "open_by_handle_at", &[1]),
    (316, "renameat2", &[1, 3]), (322, "execveat", &[1]), (332, "statx", &[1]), (425, "io_uring_setup", &[]),
    (428, "open_tree", &[1]), (429, "move_mount", &[1, 3]), (431, "fsconfig", &[3]), (433, "fspick", &[1]),
    (437, "openat2", &[1]), (439, "faccessat2", &[1]), (442, "mount_setattr", &[1]), (452, "fchmodat2", &[1]),
    (463, "setxattrat", &[1]), (464, "getxattrat", &[1]), (465, "listxattrat", &[1]), (466, "removexattrat", &[1]),
    (467, "open_tree_attr", &[1]), (468, "file_getattr", &[1]), (469, "file_setattr", &[1]),
];

#[cfg(target_arch = "x86_64")]
#[test]
fn every_call_that_takes_a_path_is_followed_or_withheld_or_ends_caching() {
    // Each argument is its own position, in bits that are no flag.
    let address = |position: usize| (position as u64 + 1) << 40;
    for (number, name, positions) in PATH_CALLS.iter().filter(|call| !WITHHELD.contains(&call.0)) {
        let traced = calls::traced().find(|traced| traced.number == *number).unwrap_or_else(|| panic!("{name}"));
        match traced.when {
            When::Always => {}
            When::NotNull(position) => assert_eq!(**positions, [position as usize], "{name}"),
            _ => panic!("{name} is traced only in part"),
        }
        let followed = match calls::decode(*number, std::array::from_fn(address)) {
            Call::Lookup(one) | Call::Stat(one, _) | Call::Symlink(one) | Call::ChangeFolder(Some(one)) => {
                vec![one.path]
            }
            Call::Run { program, .. } => vec![program.path],
            Call::Pair(old, new) => vec![old.path, new.path],
            Call::OpenHow { path, .. } | Call::Socket { address: path, .. } => vec![path],
            Call::Opaque(_) => continue,
            other => panic!("{name} counts as {other:?}"),
        };
        assert_eq!(followed, Vec::from_iter(positions.iter().copied().map(address)), "{name}");
    }
    assert_eq!(PATH_CALLS.last().unwrap().0, LAST_KNOWN);
}

#[test]
fn no_call_is_listed_twice() {
    let mut numbers: Vec<_> = calls::traced().map(|traced| traced.number).chain(WITHHELD).collect();
    numbers.sort_unstable();
    assert!(numbers.windows(2).all(|pair| pair[0] != pair[1]), "{numbers:?}");
}
