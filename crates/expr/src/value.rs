//! Values: small, immutable and shared.

use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use once_cell::race::OnceBox;

use super::Handle;
use super::limits::allocate;
use super::packed::{self, Entry, Packed, Packer, Piece};
use tenon_base::Sym;
use tenon_syntax::{Json, Kind};

#[derive(Clone, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Number(f64),
    Sym(Sym),
    /// A long computed string. Interning those would keep every intermediate one for ever.
    Text(Arc<Text>),
    List(List),
    Map(Map),
    Artifact(Handle),
    Name(Handle),
    Result(Handle),
    Node(Handle),
}

const LONGEST_INTERNED: usize = 200;
/// Above this weight, values are compared by identity, which takes time in their size in memory and not their weight.
const HEAVY: u64 = 1 << 16;

pub struct Text(Box<str>);

impl Drop for Text {
    fn drop(&mut self) {
        allocate(-(self.0.len() as isize));
    }
}

/// What is known of a value without walking it.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    /// Its entries, were everything shared inside it written out; sixteen bytes of a long string count as one.
    pub weight: u64,
    pub depth: u32,
    pub has_name: bool,
}

impl Shape {
    /// The shape of a list or map with these entries.
    pub(super) fn of(entries: &[impl Entry]) -> Shape {
        let around = |inner: Shape| Shape { weight: inner.weight.saturating_add(1), depth: inner.depth + 1, ..inner };
        entries.iter().fold(Shape::default(), |shape, entry| shape.beside(around(entry.value().shape())))
    }

    /// The shape of a list or map with the entries of both.
    pub(super) fn beside(self, other: Shape) -> Shape {
        let (weight, depth) = (self.weight.saturating_add(other.weight), self.depth.max(other.depth));
        Shape { weight, depth, has_name: self.has_name || other.has_name }
    }
}

struct Body<T: Entry> {
    /// Empty if the entries are packed.
    items: Box<[T]>,
    packed: Option<Box<Packed<T>>>,
    shape: Shape,
    /// Zero until it is needed.
    hash: AtomicU64,
    /// A `OnceLock` would put every list and map into the allocator's next size.
    identity: OnceBox<[u8; 32]>,
}

impl<T: Entry> Body<T> {
    /// Empty lists and maps have no body, so that threads do not contend for the count of one shared body.
    fn new(items: Vec<T>) -> Option<Arc<Body<T>>> {
        let shape = Shape::of(&items);
        (!items.is_empty()).then(|| Body::with(items, None, shape))
    }

    fn of_chunks((packed, shape): (Packed<T>, Shape)) -> Arc<Body<T>> {
        Body::with(Vec::new(), Some(Box::new(packed)), shape)
    }

    #[inline]
    fn with(items: Vec<T>, packed: Option<Box<Packed<T>>>, shape: Shape) -> Arc<Body<T>> {
        let body = Body { items: items.into(), packed, shape, hash: AtomicU64::new(0), identity: OnceBox::new() };
        allocate(body.bytes());
        Arc::new(body)
    }

    #[inline]
    fn items(&self) -> &[T] {
        self.packed.as_ref().map_or(&self.items, |packed| packed.whole())
    }

    /// Unlike [`Body::items`], this leaves packed entries packed.
    fn entries(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.pieces().flat_map(|piece| piece.entries)
    }

    fn pieces(&self) -> impl DoubleEndedIterator<Item = Piece<'_, T>> {
        let chunks = self.packed.as_ref().map_or(&[][..], |packed| &packed.chunks);
        let plain = self.packed.is_none().then_some(Piece { entries: &self.items, chunk: None });
        plain.into_iter().chain(chunks.iter().map(|chunk| Piece { entries: &chunk.entries, chunk: Some(*chunk) }))
    }

    fn len(&self) -> usize {
        self.packed.as_ref().map_or(self.items.len(), |packed| packed.len)
    }

    fn packed(self: &Arc<Self>) -> Arc<Body<T>> {
        match &self.packed {
            Some(packed) => Body::of_chunks((packed.share(), self.shape)),
            None if self.items.len() < packed::SHORTEST => self.clone(),
            None => {
                let mut packer = Packer::new();
                self.items.iter().for_each(|item| packer.push(item));
                Body::of_chunks(packer.finish(0..0))
            }
        }
    }

    fn bytes(&self) -> isize {
        (size_of::<Self>() + 48 + size_of_val(&*self.items)) as isize
    }
}

impl<T: Entry + Hash> Body<T> {
    fn content_hash(&self) -> u64 {
        let mut hash = self.hash.load(Ordering::Relaxed);
        if hash == 0 {
            hash = foldhash::quality::FixedState::default().hash_one(self.items()) | 1;
            self.hash.store(hash, Ordering::Relaxed);
        }
        hash
    }
}

impl<T: Entry> Drop for Body<T> {
    fn drop(&mut self) {
        allocate(-self.bytes());
    }
}

#[derive(Clone, Default)]
pub struct List(Option<Arc<Body<Value>>>);

/// Sorted by key.
#[derive(Clone, Default)]
pub struct Map(Option<Arc<Body<(Sym, Value)>>>);

impl std::ops::Deref for List {
    type Target = [Value];

    #[inline]
    fn deref(&self) -> &[Value] {
        self.0.as_ref().map_or(&[], |body| body.items())
    }
}

impl std::ops::Deref for Map {
    type Target = [(Sym, Value)];

    #[inline]
    fn deref(&self) -> &[(Sym, Value)] {
        self.0.as_ref().map_or(&[], |body| body.items())
    }
}

impl From<Vec<Value>> for List {
    fn from(items: Vec<Value>) -> List {
        List(Body::new(items))
    }
}

impl List {
    /// Unlike the length of the slice, this leaves a packed list packed.
    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |body| body.len())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn packed(&self) -> List {
        List(self.0.as_ref().map(Body::packed))
    }

    fn as_packed(&self) -> Option<&Packed<Value>> {
        self.0.as_ref()?.packed.as_deref()
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = Piece<'_, Value>> {
        self.0.iter().flat_map(|body| body.pieces())
    }

    /// The entries of `lists` in one. That is packed if one of them is.
    pub(super) fn concat(lists: &[&List]) -> List {
        if lists.iter().all(|list| list.as_packed().is_none()) {
            let mut items = Vec::with_capacity(lists.iter().map(|list| list.len()).sum());
            lists.iter().for_each(|list| items.extend_from_slice(list));
            return items.into();
        }
        let (mut packer, mut start, mut distinct) = (Packer::new(), 0, 0..0);
        for list in lists {
            list.pieces().for_each(|piece| packer.extend(&piece));
            if let Some(own) = list.as_packed().map(|it| &it.distinct).filter(|own| own.len() > distinct.len()) {
                distinct = start + own.start..start + own.end;
            }
            start += list.len();
        }
        List(Some(Body::of_chunks(packer.finish(distinct))))
    }

    /// The same list, of which the caller knows that no two entries are equal.
    pub(super) fn marked_distinct(&self) -> List {
        let Some((body, mut packed)) = self.0.as_ref().zip(self.as_packed().map(Packed::share)) else {
            return self.clone();
        };
        packed.distinct = 0..packed.len;
        List(Some(Body::of_chunks((packed, body.shape))))
    }

    /// Whether it shows at little cost that no two entries are equal: a few were added to a list of which that is known.
    pub(super) fn is_known_distinct(&self) -> bool {
        const FEW: usize = 8;
        let Some(packed) = self.as_packed().filter(|packed| packed.len - packed.distinct.len() <= FEW) else {
            return false;
        };
        let entries = || self.0.iter().flat_map(|body| body.entries());
        let mut added =
            entries().take(packed.distinct.start).chain(entries().rev().take(packed.len - packed.distinct.end));
        let count = |wanted: &Value| -> usize {
            self.pieces().map(|piece| piece.entries.iter().filter(|entry| *entry == wanted).count()).sum()
        };
        added.all(|entry| count(entry) == 1)
    }
}

impl FromIterator<Value> for List {
    fn from_iter<I: IntoIterator<Item = Value>>(items: I) -> List {
        Vec::from_iter(items).into()
    }
}

/// Where entries have the same key, the last one counts.
impl FromIterator<(Sym, Value)> for Map {
    fn from_iter<I: IntoIterator<Item = (Sym, Value)>>(entries: I) -> Map {
        Map::from_entries(Vec::from_iter(entries))
    }
}

impl Map {
    /// This is not generic, so that the sort is compiled once and not for each iterator.
    fn from_entries(mut entries: Vec<(Sym, Value)>) -> Map {
        if !entries.is_sorted_by(|a, b| a.0 < b.0) {
            entries.reverse();
            entries.sort_by_key(|entry| entry.0);
            entries.dedup_by_key(|entry| entry.0);
        }
        Map::from_sorted(entries)
    }

    /// The keys must be strictly increasing.
    pub fn from_sorted(entries: Vec<(Sym, Value)>) -> Map {
        Map(Body::new(entries))
    }

    pub fn single(key: Sym, value: Value) -> Map {
        Map::from_sorted(vec![(key, value)])
    }

    pub(super) fn from_packer(packer: Packer<(Sym, Value)>) -> Map {
        Map(Some(Body::of_chunks(packer.finish(0..0))))
    }

    /// Unlike the length of the slice, this leaves a packed map packed.
    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |body| body.len())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn is_packed(&self) -> bool {
        self.0.as_ref().is_some_and(|body| body.packed.is_some())
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = Piece<'_, (Sym, Value)>> {
        self.0.iter().flat_map(|body| body.pieces())
    }

    /// The chunks of a packed map. Where they end depends on the keys alone, and maps that are alike share them.
    pub fn chunks(&self) -> impl Iterator<Item = &'static [(Sym, Value)]> {
        self.pieces().filter_map(|piece| Some(&*piece.chunk?.entries))
    }

    pub fn get(&self, key: Sym) -> Option<&Value> {
        let body = self.0.as_ref()?;
        let entries: &[_] = match &body.packed {
            Some(packed) => {
                let after = packed.chunks.partition_point(|chunk| chunk.entries[0].0 <= key);
                &packed.chunks[after.checked_sub(1)?].entries
            }
            None => &body.items,
        };
        // Comparing a few pointers is quicker than following one.
        if entries.len() <= 48 {
            return entries.iter().find(|entry| entry.0 == key).map(|entry| &entry.1);
        }
        entries.binary_search_by_key(&key, |entry| entry.0).ok().map(|at| &entries[at].1)
    }

    /// The value at `key`, or `null`.
    pub fn value(&self, key: Sym) -> Value {
        self.get(key).cloned().unwrap_or_default()
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = Sym> + Clone {
        self.iter().map(|entry| entry.0)
    }

    pub fn shape(&self) -> Shape {
        self.0.as_ref().map_or(Shape::default(), |body| body.shape)
    }

    /// Returns an equal map that is cheap to keep: a long one shares memory with maps that are like it.
    pub fn packed(&self) -> Map {
        Map(self.0.as_ref().map(Body::packed))
    }

    /// Visits the entries as `iter` does, but leaves a packed map packed.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &(Sym, Value)> {
        self.0.iter().flat_map(|body| body.entries())
    }
}

impl From<Sym> for Value {
    fn from(text: Sym) -> Value {
        Value::Sym(text)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        if text.len() > LONGEST_INTERNED { text.to_owned().into() } else { Value::Sym(intern(text)) }
    }
}

impl From<String> for Value {
    fn from(text: String) -> Value {
        if text.len() <= LONGEST_INTERNED {
            return text.as_str().into();
        }
        allocate(text.len() as isize);
        Value::Text(Arc::new(Text(text.into())))
    }
}

/// Interns a computed string, counting a new one against the evaluation's memory.
pub(super) fn intern(text: &str) -> Sym {
    let (sym, new) = Sym::intern(text);
    if new {
        allocate(text.len() as isize + 96);
    }
    sym
}

impl From<List> for Value {
    fn from(list: List) -> Value {
        Value::List(list)
    }
}

impl From<Map> for Value {
    fn from(map: Map) -> Value {
        Value::Map(map)
    }
}

/// The data as it is written, not evaluated.
impl From<&Json> for Value {
    fn from(json: &Json) -> Value {
        match &json.kind {
            Kind::Null => Value::Null,
            Kind::Bool(truth) => Value::Bool(*truth),
            Kind::Number(number) => Value::Number(*number),
            Kind::String(text) => Value::Sym(*text),
            Kind::List(items) => Value::List(items.iter().map(Value::from).collect()),
            Kind::Object(members) => Value::Map(members.iter().map(|m| (m.key, Value::from(&m.value))).collect()),
        }
    }
}

impl Value {
    pub fn strings(texts: impl IntoIterator<Item = impl Into<Value>>) -> Value {
        Value::List(texts.into_iter().map(Into::into).collect())
    }

    /// Returns an equal value that is cheap to keep, as [`Map::packed`] does, also for the values of a short map.
    /// Whoever reads a kept value calls this again, so that a copy which reading makes is not kept with it.
    pub fn packed(&self) -> Value {
        self.packed_to_depth(2)
    }

    fn packed_to_depth(&self, depth: u32) -> Value {
        match self {
            _ if self.shape().weight < packed::SHORTEST as u64 || depth == 0 => self.clone(),
            Value::List(list) => list.packed().into(),
            Value::Map(map) if map.len() < packed::SHORTEST => {
                Map::from_sorted(map.iter().map(|(key, value)| (*key, value.packed_to_depth(depth - 1))).collect())
                    .into()
            }
            Value::Map(map) => map.packed().into(),
            other => other.clone(),
        }
    }

    /// Its kind, and the bits or the address that it consists of.
    #[inline]
    pub(super) fn representation(&self) -> [u64; 2] {
        match self {
            Value::Null => [0, 0],
            Value::Bool(truth) => [1, u64::from(*truth)],
            Value::Number(number) => [2, number.to_bits()],
            Value::Sym(text) => [3, text.address() as u64],
            Value::Text(text) => [4, Arc::as_ptr(text) as u64],
            Value::List(list) => [5, list.0.as_ref().map_or(0, |body| Arc::as_ptr(body) as u64)],
            Value::Map(map) => [6, map.0.as_ref().map_or(0, |body| Arc::as_ptr(body) as u64)],
            Value::Artifact(handle) => [7, handle.address() as u64],
            Value::Name(handle) => [8, handle.address() as u64],
            Value::Result(handle) => [9, handle.address() as u64],
            Value::Node(handle) => [10, handle.address() as u64],
        }
    }

    pub fn is_true(&self) -> bool {
        match self {
            Value::Null => false,
            Value::Bool(truth) => *truth,
            Value::Number(number) => *number != 0.0,
            Value::Sym(text) => !text.is_empty(),
            Value::List(list) => !list.is_empty(),
            Value::Map(map) => !map.is_empty(),
            _ => true,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Value::Sym(text) => Some(text),
            Value::Text(text) => Some(&text.0),
            _ => None,
        }
    }

    pub fn as_sym(&self) -> Option<Sym> {
        match self {
            Value::Sym(text) => Some(*text),
            Value::Text(text) => Some(intern(&text.0)),
            _ => None,
        }
    }

    pub fn as_list(&self) -> Option<&List> {
        if let Value::List(list) = self { Some(list) } else { None }
    }

    pub fn as_map(&self) -> Option<&Map> {
        if let Value::Map(map) = self { Some(map) } else { None }
    }

    /// The list, if this is one that holds only strings.
    pub fn as_strings(&self) -> Option<&List> {
        self.as_list().filter(|list| list.iter().all(Value::is_string))
    }

    pub fn is_string(&self) -> bool {
        matches!(self, Value::Sym(_) | Value::Text(_))
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        match self {
            Value::List(List(Some(body))) => body.shape,
            Value::Map(Map(Some(body))) => body.shape,
            Value::Text(text) => Shape { weight: text.0.len() as u64 / 16, ..Shape::default() },
            Value::Name(_) => Shape { has_name: true, ..Shape::default() },
            _ => Shape::default(),
        }
    }

    /// A hash of the value that is the same in every process.
    pub fn identity(&self) -> [u8; 32] {
        let mut bytes = Vec::new();
        self.push_identity(&mut bytes);
        blake3::hash(&bytes).into()
    }

    fn push_identity(&self, out: &mut Vec<u8>) {
        fn of_body<T: Entry>(body: &Body<T>, push: impl Fn(&T, &mut Vec<u8>)) -> &[u8] {
            let compute = || {
                let mut bytes = Vec::new();
                body.entries().for_each(|item| push(item, &mut bytes));
                Box::new(blake3::hash(&bytes).into())
            };
            body.identity.get_or_init(compute)
        }
        fn push(out: &mut Vec<u8>, tag: u8, bytes: &[u8]) {
            out.push(tag);
            out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
            out.extend_from_slice(bytes);
        }
        let push_entry = |(key, value): &(Sym, Value), out: &mut Vec<u8>| {
            push(out, b's', key.as_bytes());
            value.push_identity(out);
        };
        match self {
            Value::Null => push(out, b'0', &[]),
            Value::Bool(truth) => push(out, b'b', &[u8::from(*truth)]),
            Value::Number(number) => push(out, b'n', &number.to_le_bytes()),
            Value::Sym(text) => push(out, b's', text.as_bytes()),
            Value::Text(text) => push(out, b's', text.0.as_bytes()),
            Value::List(list) => {
                push(out, b'l', list.0.as_ref().map_or(&[], |body| of_body(body, Value::push_identity)))
            }
            Value::Map(map) => push(out, b'm', map.0.as_ref().map_or(&[], |body| of_body(body, push_entry))),
            Value::Artifact(handle) => push(out, b'A', handle.identity()),
            Value::Name(handle) => push(out, b'T', handle.identity()),
            Value::Result(handle) => push(out, b'R', handle.identity()),
            Value::Node(handle) => push(out, b'N', handle.identity()),
        }
    }
}

/// `None` if the bodies are too heavy to compare entry by entry.
fn same<T: Entry + PartialEq>(left: &Option<Arc<Body<T>>>, right: &Option<Arc<Body<T>>>) -> Option<bool> {
    match (left, right) {
        (Some(left), Some(right)) if Arc::ptr_eq(left, right) => Some(true),
        (Some(left), Some(right)) if left.len() != right.len() => Some(false),
        (Some(left), Some(right))
            if left.packed.as_ref().zip(right.packed.as_ref()).is_some_and(|(a, b)| a.has_same_chunks(b)) =>
        {
            Some(true)
        }
        (Some(left), Some(right)) => (left.shape.weight < HEAVY).then(|| left.entries().eq(right.entries())),
        _ => Some(left.is_none() && right.is_none()),
    }
}

impl PartialEq for List {
    fn eq(&self, other: &List) -> bool {
        same(&self.0, &other.0)
            .unwrap_or_else(|| Value::from(self.clone()).identity() == Value::from(other.clone()).identity())
    }
}

impl PartialEq for Map {
    fn eq(&self, other: &Map) -> bool {
        same(&self.0, &other.0)
            .unwrap_or_else(|| Value::from(self.clone()).identity() == Value::from(other.clone()).identity())
    }
}

impl Eq for Map {}

impl Hash for Map {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.as_ref().map_or(0, |body| body.content_hash()));
    }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::Null, Value::Null) => true,
            (Value::Bool(left), Value::Bool(right)) => left == right,
            // As in justbuild, 0 and -0 differ.
            (Value::Number(left), Value::Number(right)) => left.to_bits() == right.to_bits(),
            (Value::Sym(left), Value::Sym(right)) => left == right,
            (Value::Text(_), _) | (_, Value::Text(_)) => self.as_str() == other.as_str(),
            (Value::List(left), Value::List(right)) => left == right,
            (Value::Map(left), Value::Map(right)) => left == right,
            (Value::Artifact(left), Value::Artifact(right))
            | (Value::Name(left), Value::Name(right))
            | (Value::Result(left), Value::Result(right))
            | (Value::Node(left), Value::Node(right)) => left == right,
            _ => false,
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Value::Null => state.write_u64(0),
            Value::Bool(truth) => state.write_u64(1 + u64::from(*truth)),
            Value::Number(number) => state.write_u64(number.to_bits()),
            Value::Sym(text) => text.hash(state),
            Value::Text(text) => state.write_u64(Sym::hash_of(&text.0)),
            Value::List(list) => state.write_u64(list.0.as_ref().map_or(3, |body| body.content_hash())),
            Value::Map(map) => map.hash(state),
            Value::Artifact(handle) | Value::Name(handle) | Value::Result(handle) | Value::Node(handle) => {
                handle.hash(state)
            }
        }
    }
}
