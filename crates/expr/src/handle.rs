//! Values that the language carries but cannot look into.

use std::any::Any;

use once_cell::race::OnceRef;

use tenon_base::leak;

pub trait Foreign: Any + Send + Sync {
    /// A hash of the definition, the same in every process. Two values are equal if their identities are.
    fn identity(&self) -> [u8; 32];

    /// How dumps and messages show the value.
    fn describe(&self) -> serde_json::Value;
}

#[derive(Clone, Copy)]
pub struct Handle(&'static Inner);

struct Inner {
    /// Most values are never asked for it.
    identity: OnceRef<'static, [u8; 32]>,
    body: &'static dyn Foreign,
}

impl Handle {
    pub fn new(body: impl Foreign) -> Handle {
        super::limits::allocate((size_of::<Inner>() + size_of_val(&body)) as isize);
        Handle(leak(Inner { identity: OnceRef::new(), body: leak(body) }))
    }

    pub fn identity(self) -> &'static [u8; 32] {
        self.0.identity.get_or_init(|| leak(self.0.body.identity()))
    }

    pub fn describe(self) -> serde_json::Value {
        self.0.body.describe()
    }

    /// The body, which must be the `T` that the handle was made from.
    pub fn body<T: Foreign>(self) -> &'static T {
        let body: &'static dyn Any = self.0.body;
        body.downcast_ref().expect("each kind of opaque value has one type of body")
    }

    /// Tells handles apart without computing their identities; equal values may have different addresses.
    pub fn address(self) -> usize {
        std::ptr::from_ref(self.0) as usize
    }
}

impl PartialEq for Handle {
    fn eq(&self, other: &Handle) -> bool {
        self.address() == other.address() || self.identity() == other.identity()
    }
}

impl Eq for Handle {}

impl std::hash::Hash for Handle {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u64(bytemuck::pod_read_unaligned(&self.identity()[..8]));
    }
}
