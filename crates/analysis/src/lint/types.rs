//! What can be known of values without evaluating anything.

use tenon_expr::Function;
use tenon_expr::signature::{Key, Type};

/// What a place needs, or what an expression is sure to give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    Any,
    Null,
    Bool,
    Number,
    String,
    List(&'static Sort),
    Map,
    Artifact,
    /// An entry of a target field.
    Dependency,
    Result,
    Node,
    /// A target's name as it is written: a string or a list.
    Name,
    OrNull(&'static Sort),
}

pub const LIST: Sort = Sort::List(&Sort::Any);
pub const STRINGS: Sort = Sort::List(&Sort::String);
pub const MAPS: Sort = Sort::List(&Sort::Map);
pub const NAMES: Sort = Sort::List(&Sort::Name);

impl Sort {
    /// Whether a value of the sort `found` will do here. A list of the wrong entries may be empty, and so passes.
    pub fn accepts(self, found: Sort) -> bool {
        match (self, found) {
            (Sort::Any, _) | (_, Sort::Any) | (Sort::List(_), Sort::List(_)) => true,
            (Sort::Name, Sort::String | Sort::List(_)) | (Sort::OrNull(_), Sort::Null) => true,
            (Sort::OrNull(inner), _) => inner.accepts(found),
            _ => self == found,
        }
    }

    /// What the entries of a list have to be here.
    pub fn entries(self) -> Sort {
        match self {
            Sort::List(entries) => *entries,
            Sort::OrNull(inner) => inner.entries(),
            _ => Sort::Any,
        }
    }

    pub fn words(self) -> String {
        let words = match self {
            Sort::Any => "a value",
            Sort::Null => "null",
            Sort::Bool => "a boolean",
            Sort::Number => "a number",
            Sort::String => "a string",
            Sort::List(Sort::String) => "a list of strings",
            Sort::List(Sort::Number) => "a list of numbers",
            Sort::List(Sort::Map) => "a list of maps",
            Sort::List(Sort::List(_)) => "a list of lists",
            Sort::List(Sort::Name) => "a list of targets",
            Sort::List(_) => "a list",
            Sort::Map => "a map",
            Sort::Artifact => "an artifact",
            Sort::Dependency => "an entry of a target field",
            Sort::Result => "a RESULT",
            Sort::Node => "a node",
            Sort::Name => "the name of a target",
            Sort::OrNull(inner) => return format!("{} or null", inner.words()),
        };
        words.to_owned()
    }

    /// What `key` of `function` has to be, where that says more than its signature.
    pub fn of_key(function: Function, key: &Key) -> Self {
        use Function::*;
        match (function, key.name, key.kind) {
            (Concat, ..) => Self::List(&LIST),
            (Sum | Product, ..) => Self::List(&Self::Number),
            (MapUnion | DisjointMapUnion | TreeOverlay | DisjointTreeOverlay, "$1", _) => MAPS,
            (DepArtifacts | DepRunfiles | DepProvides, "dep", _) => Self::Dependency,
            (Outs | Runfiles | ConcatTargetName, ..) => Self::Name,
            (ValueNode, ..) => Self::Result,
            (Action, "timeout scaling", _) => Self::OrNull(&Self::Number),
            (Action, "execution properties", _) => Self::OrNull(&Self::Map),
            (.., Type::String) => Self::String,
            (.., Type::Strings) => STRINGS,
            (.., Type::List) => LIST,
            (.., Type::Map) => Self::Map,
            (.., Type::Any | Type::Syntax) => Self::Any,
        }
    }

    pub fn of_result(function: Function) -> Self {
        use Function::*;
        match function {
            And | Or | Not | Equal | StartsWith | EndsWith => Self::Bool,
            In | Less | LessOrEqual | Greater | GreaterOrEqual => Self::Bool,
            Length | Sum | Product | ToNumber => Self::Number,
            Replace | Dirname | Upper | Lower | Trim | ToString | TargetName => Self::String,
            Basename | JoinCmd | JsonEncode | ChangeEnding | Join | EscapeChars => Self::String,
            Foreach | ForeachMap | ZipWith | NubRight | NubLeft | Keys | Values | Range | Reverse | Concat => LIST,
            Outs | Runfiles | Split | Sort => LIST,
            Env | ZipMap | Enumerate | Set | MapUnion | DisjointMapUnion | ToSubdir | FromSubdir => Self::Map,
            EmptyMap | SingletonMap | DepArtifacts | DepRunfiles | Action => Self::Map,
            Blob | Symlink | Tree | TreeOverlay | DisjointTreeOverlay => Self::Artifact,
            Result => Self::Result,
            ValueNode | AbstractNode => Self::Node,
            Var | Quote | QuasiQuote | Let | If | Cond | Case | CaseStar | Foldl | Assert | ConcatTargetName => {
                Self::Any
            }
            Lookup | Index | Fail | Context | AssertNonEmpty | CallExpression | DepProvides | Field | Slice => {
                Self::Any
            }
        }
    }

    /// What the field `name` of a built-in rule has to be.
    pub fn of_built_in_field(name: &str) -> Sort {
        match name {
            "deps" => NAMES,
            "target" => Sort::Name,
            "name" | "data" | "cwd" | "fails_with" => Sort::String,
            "cmds" | "outs" | "out_dirs" | "flexible_config" | "artifacts" | "runfiles" => STRINGS,
            "config" | "env" | "files" | "fixed_config" | "config_doc" | "provides" => Sort::Map,
            "dirs" | "commands" => Sort::List(&LIST),
            "sh -c" => Sort::OrNull(&STRINGS),
            "timeout scaling" => Sort::OrNull(&Sort::Number),
            "execution properties" => Sort::OrNull(&Sort::Map),
            _ => Sort::Any,
        }
    }
}
