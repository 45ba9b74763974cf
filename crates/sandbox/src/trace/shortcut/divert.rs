//! Diverting one `syscall` instruction of a running process to a [stub](super::stub).
//!
//! tenon attaches with `ptrace` for a moment, makes the process map the log and a page for the stub, replaces the
//! `mov eax, NUMBER` before the instruction by a jump, and lets the process make its call again. The code is changed in
//! the process's private copy of the page, as by a debugger's breakpoint. A failure at any step leaves it as it was.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;

use libc::{c_long, user_regs_struct};
use nix::sys::ptrace::{getregs, setregs};
use nix::unistd::Pid;

use super::log::Shared;
use super::{Loggable, Reach, loggable, stub};
use crate::trace::listener::{Answer, Notification, Stop};
use crate::trace::process::{PAGE, Process, status_field};
use crate::trace::ptrace::{self, Event};

const MOV_EAX: u8 = 0xb8;
const JUMP: u8 = 0xe9;
const SYSCALL: [u8; 2] = [0x0f, 0x05];
/// The length of `mov eax, NUMBER`, and of the jump that replaces it.
const MOV_LENGTH: u64 = 5;

/// A process that tenon has attached to, while it still waits in its call.
pub struct Diversion {
    process: Process,
    call: &'static Loggable,
    reach: Reach,
    /// The address after the `syscall` instruction.
    resume: u64,
    /// The eight bytes before that address.
    code: [u8; 8],
    /// A signal that cannot be blocked and came meanwhile, or 0.
    held_signal: i32,
}

impl Diversion {
    /// Gives `None` if the call of `stop` cannot be diverted.
    pub fn begin(stop: &Stop, reach: Reach) -> Option<Diversion> {
        let (process, resume) = (stop.process, stop.data.instruction_pointer);
        let call = loggable(stop.data.nr.into())?;
        let code = process.read_number(resume - 8).ok()?.to_ne_bytes();
        let expected = [&[MOV_EAX][..], &(call.number as u32).to_le_bytes(), &SYSCALL].concat();
        if code[1..] != expected {
            return None;
        }
        // Another thread could be running the instruction that is replaced. Of rustc's threads, only the one with that
        // name resolves paths, which makes for half of its calls.
        let status = std::fs::read(process.folder().join("status")).ok()?;
        let has = |name, value| status_field(&String::from_utf8_lossy(&status), name) == Some(value);
        let resolves_for_rustc = reach == Reach::AnyLink && call.number == libc::SYS_readlink && has("Name", "rustc");
        if !has("Threads", "1") && !resolves_for_rustc {
            return None;
        }
        // This fails if the action's own debugger is attached.
        ptrace::request(libc::PTRACE_SEIZE as _, process, libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_EXITKILL)
            .ok()?;
        Some(Diversion { process, call, reach, resume, code, held_signal: 0 })
    }

    pub fn finish(mut self, notification: Notification, log: BorrowedFd) -> io::Result<()> {
        let descriptor = notification.give(log);
        // The thread leaves its call without making it, and stops before it runs any code.
        let interrupted = ptrace::request(libc::PTRACE_INTERRUPT as _, self.process, 0);
        notification.answer(Answer::Fail(libc::ENOSYS))?;
        if interrupted.and_then(|()| self.take_over(descriptor)).is_err() {
            // Only a process that is being killed fails these steps. Its parent hears of its end after its tracer.
            while ptrace::request(libc::PTRACE_DETACH as _, self.process, 0).is_err() && self.wait().is_ok() {}
        }
        Ok(())
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.process.0)
    }

    fn wait(&self) -> io::Result<Event> {
        match ptrace::wait(Some(self.process))? {
            (_, Event::Ended) => Err(io::Error::from_raw_os_error(libc::ESRCH)),
            (_, event) => Ok(event),
        }
    }

    fn take_over(&mut self, descriptor: io::Result<i32>) -> io::Result<()> {
        self.wait()?;
        let registers = getregs(self.pid())?;
        // From here the process makes its call again, as if it had just reached the instruction.
        let again = user_regs_struct { rip: self.resume - 2, rax: registers.orig_rax, orig_rax: u64::MAX, ..registers };
        let mask = self.swap_signal_mask(u64::MAX)?;
        if let Ok(descriptor) = descriptor {
            let (writable, shared) = ((libc::PROT_READ | libc::PROT_WRITE) as u64, libc::MAP_SHARED as u64);
            let arguments = [0, size_of::<Shared>() as u64, writable, shared, descriptor as u64, 0];
            let log = self.make_call(&again, libc::SYS_mmap, arguments)?;
            self.make_call(&again, libc::SYS_close, [descriptor as u64, 0, 0, 0, 0, 0])?;
            if let Some(log) = log {
                self.install_stub(&again, log)?;
            }
        }
        setregs(self.pid(), again)?;
        self.swap_signal_mask(mask)?;
        ptrace::request(libc::PTRACE_DETACH as _, self.process, self.held_signal)
    }

    fn install_stub(&mut self, registers: &user_regs_struct, log: u64) -> io::Result<()> {
        // A jump reaches 2 GB. The kernel maps new pages near the libraries; a static program lies at the bottom.
        let hint = if self.resume < 1 << 31 { 0x10_0000 + PAGE * (self.resume % 251) } else { 0 };
        let (runnable, private) = (libc::PROT_READ | libc::PROT_EXEC, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        let arguments = [hint, PAGE, runnable as u64, private as u64, u64::MAX, 0];
        let Some(page) = self.make_call(registers, libc::SYS_mmap, arguments)? else { return Ok(()) };
        let Ok(distance) = i32::try_from(page.wrapping_sub(self.resume - 2) as i64) else { return Ok(()) };
        let mut code = self.code;
        code[1] = JUMP;
        code[2..=MOV_LENGTH as usize].copy_from_slice(&distance.to_le_bytes());
        let stub = stub::for_call(self.call, self.resume, log, self.reach);
        // The jump comes last, so a kernel that refuses to write to code leaves the process as it was.
        let _ = File::options().write(true).open(self.process.folder().join("mem")).and_then(|memory| {
            memory.write_all_at(&stub, page).and_then(|()| memory.write_all_at(&code, self.resume - 8))
        });
        Ok(())
    }

    /// Has the process make a system call at the instruction where it stopped. Gives the result unless that is an error.
    fn make_call(
        &mut self,
        registers: &user_regs_struct,
        number: c_long,
        arguments: [u64; 6],
    ) -> io::Result<Option<u64>> {
        let [rdi, rsi, rdx, r10, r8, r9] = arguments;
        setregs(self.pid(), user_regs_struct { rax: number as u64, rdi, rsi, rdx, r10, r8, r9, ..*registers })?;
        // The process stops once on entering the call, and once on leaving it.
        let mut stops = 0;
        while stops < 2 {
            ptrace::request(libc::PTRACE_SYSCALL as _, self.process, 0)?;
            match self.wait()? {
                Event::Syscall => stops += 1,
                Event::Signal(signal) => self.held_signal = signal,
                _ => {}
            }
        }
        Ok(u64::try_from(getregs(self.pid())?.rax as i64).ok())
    }

    /// Sets the signals that the thread blocks, and returns those that it blocked before.
    fn swap_signal_mask(&self, mut mask: u64) -> io::Result<u64> {
        const GET_MASK: libc::c_uint = 0x420a;
        const SET_MASK: libc::c_uint = 0x420b;
        let mut before = 0u64;
        for (request, mask) in [(GET_MASK, &mut before), (SET_MASK, &mut mask)] {
            // SAFETY: these requests read or write as many bytes as their third argument says.
            if unsafe { libc::ptrace(request as _, self.process.0, size_of::<u64>(), std::ptr::from_mut(mask)) } == -1 {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(before)
    }
}
