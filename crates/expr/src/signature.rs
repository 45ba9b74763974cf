//! Every construct of the language with its keys: the one table that the compiler, messages and checks go by.

use std::sync::LazyLock;

use foldhash::HashMap;

use tenon_base::Sym;

/// What a key's value has to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Any,
    String,
    List,
    Map,
    /// A list of strings.
    Strings,
    /// The argument is not an expression: the construct reads it as it is written.
    Syntax,
}

/// What an absent key stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Absent {
    Required,
    Null,
    False,
    EmptyList,
    EmptyMap,
    Text(&'static str),
}

/// Where a construct may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Everywhere,
    /// The construct is allowed in the fields of a target that are evaluated after its dependencies.
    TargetField,
    /// The construct is allowed in a rule's expression and its transitions, and in what they import.
    RuleOrTransition,
    /// The construct is allowed in a rule's expression, and in what it imports.
    Rule,
}

#[derive(Debug)]
pub struct Key {
    pub name: &'static str,
    pub kind: Type,
    pub absent: Absent,
}

#[derive(Debug)]
pub struct Signature {
    pub function: Function,
    pub name: &'static str,
    pub scope: Scope,
    /// Compiled calls hold their arguments in this order.
    pub keys: &'static [Key],
}

macro_rules! signatures {
    ($($scope:ident { $($function:ident $name:literal ($($key:literal: $kind:ident = $absent:expr),*);)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Function { $($($function,)*)* }

        /// The signature of each construct, in the order of [`Function`].
        pub static SIGNATURES: &[Signature] = {
            use Absent::*;
            &[$($(Signature {
                function: Function::$function,
                name: $name,
                scope: Scope::$scope,
                keys: &[$(Key { name: $key, kind: Type::$kind, absent: $absent }),*],
            },)*)*]
        };
    };
}

signatures! {
    Everywhere {
        Var "var" ("name": Syntax = Required, "default": Any = Null);
        Quote "'" ("$1": Syntax = Null);
        QuasiQuote "`" ("$1": Syntax = Null);
        Let "let*" ("bindings": Syntax = EmptyList, "body": Any = Required);
        Env "env" ("vars": Syntax = EmptyList);
        If "if" ("cond": Any = Required, "then": Any = EmptyList, "else": Any = EmptyList);
        Cond "cond" ("cond": Syntax = EmptyList, "default": Any = EmptyList);
        Case "case" ("expr": String = Required, "case": Syntax = EmptyMap, "default": Any = EmptyList);
        CaseStar "case*" ("expr": Any = Required, "case": Syntax = EmptyList, "default": Any = EmptyList);
        And "and" ("$1": List = EmptyList);
        Or "or" ("$1": List = EmptyList);
        Foreach "foreach" ("range": List = EmptyList, "body": Any = EmptyList, "var": Syntax = Text("_"));
        ForeachMap "foreach_map" ("range": Map = EmptyMap, "body": Any = EmptyList,
            "var_key": Syntax = Text("_"), "var_val": Syntax = Text("$_"));
        ZipWith "zip_with" ("range_1": List = EmptyList, "range_2": List = EmptyList, "body": Any = EmptyList,
            "var_1": Syntax = Text("$1"), "var_2": Syntax = Text("$2"));
        Foldl "foldl" ("range": List = Required, "start": Any = EmptyList, "body": Any = EmptyList,
            "accum_var": Syntax = Text("$1"), "var": Syntax = Text("_"));
        Assert "assert" ("$1": Any = Required, "predicate": Any = Required, "msg": Any = Null, "var": Syntax = Text("_"));
        ZipMap "zip_map" ("range_key": List = EmptyList, "range_val": List = EmptyList);
        Not "not" ("$1": Any = Required);
        NubRight "nub_right" ("$1": List = Required);
        NubLeft "nub_left" ("$1": List = Required);
        Basename "basename" ("$1": String = Required);
        Keys "keys" ("$1": Map = Required);
        Values "values" ("$1": Map = Required);
        Range "range" ("$1": Any = Required);
        Enumerate "enumerate" ("$1": List = Required);
        Set "set" ("$1": Strings = Required);
        Reverse "reverse" ("$1": List = Required);
        Length "length" ("$1": List = Required, "any": Syntax = False);
        Concat "++" ("$1": List = Required, "any": Syntax = False);
        Sum "+" ("$1": List = Required);
        Product "*" ("$1": List = Required);
        MapUnion "map_union" ("$1": List = Required);
        DisjointMapUnion "disjoint_map_union" ("$1": List = Required, "msg": Any = Null);
        JoinCmd "join_cmd" ("$1": Strings = EmptyList);
        JsonEncode "json_encode" ("$1": Any = EmptyList);
        ChangeEnding "change_ending" ("$1": String = Text(""), "ending": String = Text(""));
        Join "join" ("$1": Strings = EmptyList, "separator": String = Text(""));
        EscapeChars "escape_chars" ("$1": String = Text(""), "chars": String = Text(""), "escape_prefix": String = Text("\\"));
        ToSubdir "to_subdir" ("$1": Map = Required, "subdir": String = Text("."), "flat": Any = False, "msg": Any = Null);
        FromSubdir "from_subdir" ("$1": Map = Required, "subdir": String = Text("."));
        Equal "==" ("$1": Any = Required, "$2": Any = Required);
        ConcatTargetName "concat_target_name" ("$1": Any = Text(""), "$2": Any = Text(""));
        EmptyMap "empty_map" ();
        SingletonMap "singleton_map" ("key": String = Required, "value": Any = Required);
        Lookup "lookup" ("key": String = Required, "map": Map = Required, "default": Any = Null);
        Index "[]" ("index": Any = Required, "list": List = Required, "default": Any = Null);
        Fail "fail" ("msg": Any = Null);
        Context "context" ("$1": Any = Null, "msg": Any = Null, "trace": Syntax = False);
        AssertNonEmpty "assert_non_empty" ("$1": Any = Required, "msg": Any = Null);

        Split "split" ("$1": String = Required, "separator": String = Required);
        Replace "replace" ("$1": String = Required, "old": String = Required, "new": String = Required);
        StartsWith "starts_with" ("$1": String = Required, "prefix": String = Required);
        EndsWith "ends_with" ("$1": String = Required, "suffix": String = Required);
        Dirname "dirname" ("$1": String = Required);
        Upper "upper" ("$1": String = Required);
        Lower "lower" ("$1": String = Required);
        Trim "trim" ("$1": String = Required);
        Slice "slice" ("$1": Any = Required, "start": Any = Null, "end": Any = Null);
        Sort "sort" ("$1": List = Required);
        In "in" ("$1": Any = Required, "$2": Any = Required);
        Less "<" ("$1": Any = Required, "$2": Any = Required);
        LessOrEqual "<=" ("$1": Any = Required, "$2": Any = Required);
        Greater ">" ("$1": Any = Required, "$2": Any = Required);
        GreaterOrEqual ">=" ("$1": Any = Required, "$2": Any = Required);
        ToString "to_string" ("$1": Any = Required);
        ToNumber "to_number" ("$1": String = Required);
    }
    TargetField {
        Outs "outs" ("dep": Any = Required);
        Runfiles "runfiles" ("dep": Any = Required);
    }
    RuleOrTransition {
        Field "FIELD" ("name": String = Required);
        TargetName "TARGET_NAME" ();
        CallExpression "CALL_EXPRESSION" ("name": Syntax = Required);
    }
    Rule {
        DepArtifacts "DEP_ARTIFACTS" ("dep": Any = Required, "transition": Map = EmptyMap);
        DepRunfiles "DEP_RUNFILES" ("dep": Any = Required, "transition": Map = EmptyMap);
        DepProvides "DEP_PROVIDES" ("dep": Any = Required, "transition": Map = EmptyMap,
            "provider": String = Required, "default": Any = EmptyList);
        Blob "BLOB" ("data": String = Text(""));
        Symlink "SYMLINK" ("data": String = Text(""));
        Tree "TREE" ("$1": Map = EmptyMap);
        TreeOverlay "TREE_OVERLAY" ("$1": List = EmptyList);
        DisjointTreeOverlay "DISJOINT_TREE_OVERLAY" ("$1": List = EmptyList);
        Action "ACTION" ("inputs": Map = EmptyMap, "outs": Strings = EmptyList, "out_dirs": Strings = EmptyList,
            "cmd": Strings = Required, "cwd": String = Text(""), "env": Map = EmptyMap,
            "may_fail": Syntax = EmptyList, "fail_message": String = Text("action failed"), "no_cache": Syntax = EmptyList,
            "timeout scaling": Any = Null, "execution properties": Any = Null);
        Result "RESULT" ("artifacts": Map = EmptyMap, "runfiles": Map = EmptyMap, "provides": Map = EmptyMap);
        ValueNode "VALUE_NODE" ("$1": Any = Required);
        AbstractNode "ABSTRACT_NODE" ("node_type": String = Required,
            "string_fields": Map = EmptyMap, "target_fields": Map = EmptyMap);
    }
}

impl Function {
    pub fn named(name: Sym) -> Option<Function> {
        static BY_NAME: LazyLock<HashMap<Sym, Function>> = LazyLock::new(|| {
            SIGNATURES.iter().map(|signature| (Sym::new(signature.name), signature.function)).collect()
        });
        BY_NAME.get(&name).copied()
    }

    /// Whether justbuild lacks the construct.
    pub fn is_extension(self) -> bool {
        (Function::Split as usize..=Function::ToNumber as usize).contains(&(self as usize))
            || self == Function::TargetName
    }

    pub fn signature(self) -> &'static Signature {
        &SIGNATURES[self as usize]
    }
}
