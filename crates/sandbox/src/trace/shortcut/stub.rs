//! The x86-64 code that a diverted call runs through.
//!
//! It takes the place of the `mov eax, NUMBER` before a `syscall`. It either goes back to that `syscall`, which stops, or
//! makes the call itself and goes on after it. Either way it changes no register that `syscall` would not have changed.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

use super::log::{BUSY, ENTRIES, Entry, FREE, PATH_BYTES, READY, Shared};
use super::{Kind, Loggable, MARK, Reach};

/// What differs between the copies of the stub. It lies right after the code.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Parameters {
    /// The address of the original `syscall` instruction, and of the one after it.
    original: u64,
    resume: u64,
    /// The address of the log in the process.
    log: u64,
    /// Where these two arguments lie among the saved registers.
    path_offset: u64,
    flags_offset: u64,
    number: u32,
    /// With any of these flags, the call stops.
    stop_flags: u32,
    has_folder: u32,
    is_stat: u32,
    takes_any_path: u64,
}

/// The stub saves the six registers of the arguments in their order, so the last lies on top of the stack.
const fn saved(position: usize) -> u64 {
    8 * (5 - position as u64)
}

/// The first four bytes of a path, as a number.
const fn starts(prefix: &[u8; 4]) -> u32 {
    u32::from_le_bytes(*prefix)
}

std::arch::global_asm!(
    r#"
    .macro tenon_stub_restore
        pop r9
        pop r8
        pop r10
        pop rdx
        pop rsi
        pop rdi
    .endm
    .macro tenon_stub_leave
        popfq
        lea rsp, [rsp + 128]
    .endm

    .pushsection .rodata.tenon_stub, "a"
    .balign 8
    .globl tenon_stub_start
    .hidden tenon_stub_start
tenon_stub_start:
    // The caller may keep data in the 128 bytes below the stack pointer.
    lea rsp, [rsp - 128]
    pushfq
    push rdi
    push rsi
    push rdx
    push r10
    push r8
    push r9

    // r9d holds the flags, and r8 the path.
    mov rax, [rip + .Lparameters + {flags_offset}]
    mov r9d, [rsp + rax]
    test [rip + .Lparameters + {stop_flags}], r9d
    jnz .Lstop
    mov rax, [rip + .Lparameters + {path_offset}]
    mov r8, [rsp + rax]

    // A bad address must give EFAULT, and no crash. So only the path's first page is read, after asking the kernel
    // whether it can be: `rt_sigprocmask` reads eight bytes there before it refuses an unknown request with EINVAL.
    mov eax, r8d
    and eax, 4095
    cmp eax, 4096 - 8
    ja .Lstop
    mov edi, -1
    mov rsi, r8
    xor edx, edx
    mov r10d, 8
    mov eax, {sigprocmask}
    syscall
    cmp eax, -{einval}
    jne .Lstop

    // r11 holds the log, and eax the start of the path.
    mov r11, [rip + .Lparameters + {log}]
    mov eax, [r8]
    cmp al, 0x2f
    je .Labsolute
    cmp dword ptr [rip + .Lparameters + {has_folder}], 0
    je .Lrelative
    cmp dword ptr [rsp + {first_argument}], {at_fdcwd}
    je .Lrelative
    // The path starts at a descriptor. Of such calls only `fstat` passes, which needs no record.
    test al, al
    jnz .Lstop
    cmp dword ptr [rip + .Lparameters + {is_stat}], 0
    jne .Lcall
    jmp .Lstop

.Lrelative:
    test al, al
    jz .Lstop
    cmp dword ptr [rip + .Lparameters + {is_stat}], 0
    jne .Lstop
    cmp dword ptr [r11 + {takes_relative_paths}], 0
    jne .Lclaim
    jmp .Lstop

.Labsolute:
    // What these mean depends on who asks, and when.
    cmp eax, {proc}
    je .Lstop
    cmp eax, {dev}
    je .Lstop
    cmp dword ptr [rip + .Lparameters + {takes_any_path}], 0
    jne .Lclaim
    cmp dword ptr [r11 + {only_start}], 0
    je .Lany_start
    cmp eax, [r11 + {only_start}]
    je .Lclaim
    jmp .Lstop
.Lany_start:
    // A sandbox has its own of these.
    cmp eax, {etc}
    je .Lstop
    cmp eax, {tmp}
    je .Lstop
    cmp eax, {action}
    jne .Lclaim
    cmp dword ptr [rip + .Lparameters + {is_stat}], 0
    jne .Lstop

.Lclaim:
    // rdx holds the number of the entry, and rdi its address.
    mov edx, 1
    lock xadd [r11 + {next}], edx
    and edx, {entries} - 1
    mov eax, {free}
    mov ecx, {busy}
    lock cmpxchg [r11 + rdx + {states}], cl
    jne .Lstop
    imul rdi, rdx, {entry_size}
    lea rdi, [r11 + rdi + {first_entry}]
    mov eax, [rip + .Lparameters + {number}]
    mov [rdi + {entry_number}], eax
    mov [rdi + {entry_flags}], r9d
    xor ecx, ecx
.Lcopy:
    mov al, [r8 + rcx]
    mov [rdi + rcx + {entry_path}], al
    test al, al
    jz .Lcopied
    inc ecx
    cmp ecx, {path_bytes}
    je .Lgive_back
    lea eax, [r8 + rcx]
    test eax, 4095
    jnz .Lcopy
.Lgive_back:
    mov byte ptr [r11 + rdx + {states}], {free}

.Lstop:
    tenon_stub_restore
    tenon_stub_leave
    mov eax, [rip + .Lparameters + {number}]
    jmp qword ptr [rip + .Lparameters + {original}]

.Lcopied:
    mov byte ptr [r11 + rdx + {states}], {ready}
.Lcall:
    tenon_stub_restore
    push r9
    lea r9d, [rip + .Lcalled]
    mov eax, {mark}
    shl rax, 32
    or r9, rax
    mov eax, [rip + .Lparameters + {number}]
    syscall
.Lcalled:
    pop r9
    tenon_stub_leave
    jmp qword ptr [rip + .Lparameters + {resume}]

    .balign 8
.Lparameters:
    .globl tenon_stub_end
    .hidden tenon_stub_end
tenon_stub_end:
    .popsection
    "#,
    original = const offset_of!(Parameters, original),
    resume = const offset_of!(Parameters, resume),
    log = const offset_of!(Parameters, log),
    path_offset = const offset_of!(Parameters, path_offset),
    flags_offset = const offset_of!(Parameters, flags_offset),
    number = const offset_of!(Parameters, number),
    stop_flags = const offset_of!(Parameters, stop_flags),
    has_folder = const offset_of!(Parameters, has_folder),
    is_stat = const offset_of!(Parameters, is_stat),
    takes_any_path = const offset_of!(Parameters, takes_any_path),
    next = const offset_of!(Shared, next),
    takes_relative_paths = const offset_of!(Shared, takes_relative_paths),
    only_start = const offset_of!(Shared, only_start),
    states = const offset_of!(Shared, states),
    first_entry = const offset_of!(Shared, entries),
    entry_size = const size_of::<Entry>(),
    entry_number = const offset_of!(Entry, number),
    entry_flags = const offset_of!(Entry, flags),
    entry_path = const offset_of!(Entry, path),
    entries = const ENTRIES,
    path_bytes = const PATH_BYTES,
    free = const FREE,
    busy = const BUSY,
    ready = const READY,
    mark = const MARK,
    first_argument = const saved(0),
    sigprocmask = const libc::SYS_rt_sigprocmask,
    einval = const libc::EINVAL,
    at_fdcwd = const libc::AT_FDCWD,
    proc = const starts(b"/pro"),
    dev = const starts(b"/dev"),
    etc = const starts(b"/etc"),
    tmp = const starts(b"/tmp"),
    action = const starts(b"/act"),
);

unsafe extern "C" {
    static tenon_stub_start: u8;
    static tenon_stub_end: u8;
}

/// The stub for the `syscall` instruction that ends at `resume`. `log` is the log's address in the process.
pub fn for_call(call: &Loggable, resume: u64, log: u64, reach: Reach) -> Vec<u8> {
    let (start, end) = (&raw const tenon_stub_start, &raw const tenon_stub_end);
    // SAFETY: the two symbols enclose the bytes that are assembled above, in a section that is never written.
    let code = unsafe { std::slice::from_raw_parts(start, end.addr() - start.addr()) };
    let changes_file = libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC;
    let parameters = Parameters {
        original: resume - 2,
        resume,
        log,
        path_offset: saved(call.path),
        flags_offset: saved(call.flags.unwrap_or(0)),
        number: call.number as u32,
        stop_flags: match call.kind {
            Kind::Open => changes_file as u32,
            Kind::Access => libc::W_OK as u32,
            Kind::Probe | Kind::Stat => 0,
        },
        has_folder: call.path as u32,
        is_stat: (call.kind == Kind::Stat).into(),
        takes_any_path: (call.kind == Kind::Probe && reach == Reach::AnyLink).into(),
    };
    [code, bytemuck::bytes_of(&parameters)].concat()
}
